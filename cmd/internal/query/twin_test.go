package query

import (
	"testing"

	"nbdcpy/cmd/internal/options"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

func TestResumeTakesOnlyTheSameDisksAndRange(t *testing.T) {
	ends := func(source, destination string) (parsed [2]transport.Endpoint) {
		for side, word := range []string{source, destination} {
			parsed[side], _ = transport.ParseEndpoint([]string{word})
		}
		return parsed
	}
	specOf := func(flags *options.NewJob, disks [2]transport.Endpoint) recovery.Spec {
		flags.Source.Endpoint, flags.Destination.Endpoint = disks[0], disks[1]
		return flags.Spec()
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
		if gotWhole, gotShard := Difference(&whole, &spec), Difference(&shard, &spec); gotWhole != c.whole || gotShard != c.shard {
			t.Errorf("%v %v: got %q and %q, want %q and %q", c.disks, spec.Job.Options, gotWhole, gotShard, c.whole, c.shard)
		}
	}
}
