package runner

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"nbdcpy/cmd/internal/options"
	"nbdcpy/transport"
)

func TestAJournalThatOthersCouldWriteIsDistrusted(t *testing.T) {
	for _, c := range []struct {
		umask        int
		folder, file os.FileMode
		trusted      bool
	}{
		{0o022, 0o700, 0o644, true},
		{0o022, 0o755, 0o644, true},
		{0o002, 0o700, 0o664, true},
		{0o002, 0o750, 0o664, false},
		{0o022, 0o700, 0o666, false},
		{0o000, 0o702, 0o600, false},
		{0o022, 0o770, 0o600, false},
	} {
		dir := t.TempDir()
		file := filepath.Join(dir, "file")
		if err := errors.Join(os.WriteFile(file, nil, 0o600), os.Chmod(file, c.file), os.Chmod(dir, c.folder)); err != nil {
			t.Fatal(err)
		}
		before := syscall.Umask(c.umask)
		err := distrust(dir)
		if syscall.Umask(before); (err == nil) != c.trusted {
			t.Errorf("umask %o, folder %v, file %v: %v", c.umask, c.folder, c.file, err)
		}
	}
}

func TestSpellingsOfOneExportShareAnAddress(t *testing.T) {
	at := func(word string) string { return address([]string{word}) }
	for _, same := range []string{"nbd://LOCALHOST/a", "nbds://127.0.0.1:10809/a?tls-certificates=/pki", "nbd:localhost:10809:exportname=a"} {
		if at(same) != at("nbd://127.0.0.1/a") {
			t.Errorf("%s has the address %s", same, at(same))
		}
	}
	if at("nbd://127.0.0.1/b") == at("nbd://127.0.0.1/a") || at("-") != "" || at("null:") != "" {
		t.Error("different disks share an address")
	}
}

func TestResumeTakesOnlyTheSameDisksAndRange(t *testing.T) {
	ends := func(source, destination string) (parsed [2]transport.Endpoint) {
		for side, word := range []string{source, destination} {
			parsed[side], _ = transport.ParseEndpoint([]string{word})
		}
		return parsed
	}
	disks := ends("/a", "nbd://b.test")
	whole := specOf(&options.NewJob{}, disks).Job
	whole.Length, whole.Disks[0].Size = 300, 300
	shard := specOf(&options.NewJob{Range: options.Range{Shard: options.Shard{Index: 1, Count: 3}}}, disks).Job
	shard.Length, shard.Disks[0].Size, shard.Disks[0].Offset, shard.Disks[1].Offset = 100, 300, 100, 100

	for _, c := range []struct {
		flags        options.NewJob
		disks        [2]transport.Endpoint
		whole, shard string
	}{
		{options.NewJob{}, ends("/a", "nbd://b.test:10809"), "", "range"},
		{options.NewJob{Range: options.Range{Length: new(options.Size(300))}}, disks, "", "range"},
		{options.NewJob{Range: options.Range{Length: new(options.Size(299))}}, disks, "range", "range"},
		{options.NewJob{Range: options.Range{DestinationOffset: new(options.Size(1))}}, disks, "range", "range"},
		{options.NewJob{Range: options.Range{Shard: options.Shard{Index: 1, Count: 3}}}, disks, "range", ""},
		{options.NewJob{Range: options.Range{Shard: options.Shard{Index: 2, Count: 3}}}, disks, "range", "range"},
		{options.NewJob{}, ends("/other", "nbd://b.test"), "source", "source"},
		{options.NewJob{}, ends("/a", "nbd://b.test/other"), "destination", "destination"},
	} {
		spec := specOf(&c.flags, c.disks)
		if gotWhole, gotShard := difference(&whole, &spec), difference(&shard, &spec); gotWhole != c.whole || gotShard != c.shard {
			t.Errorf("%v %v: got %q and %q, want %q and %q", c.disks, spec.Job.Options, gotWhole, gotShard, c.whole, c.shard)
		}
	}
}
