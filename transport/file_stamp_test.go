package transport

import (
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func (d *driver) stat(side Side) Stamp {
	d.t.Helper()
	c := d.try(Op{Kind: Stat, Side: side})
	if c.Err != nil {
		d.t.Fatal(c.Err)
	}
	return *c.Stamp
}

func stampAt(t *testing.T, path string, side Side) Stamp {
	d := drive(t, Config{ReadOnlyDestination: true, Endpoints: [2]Endpoint{at(path), at(path)}})
	defer func() { check(d.Close()) }()
	return d.connect(side).Stamp
}

func TestAStampFollowsWritesAndReplacementButNotRemoval(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		path := fileWith(t, []byte("old"))
		d := drive(t, Config{Engine: engine, ReadOnlyDestination: true, Endpoints: [2]Endpoint{at(path), at(path)}})
		first := d.connect(Source).Stamp
		if first.ID == "" || first.Size != 3 || first.Modified != must(os.Stat(path)).ModTime().UnixNano() ||
			d.stat(Source) != first || d.connect(Destination).Stamp != first || d.stat(Destination) != first {
			t.Fatalf("at first: %+v", first)
		}
		check(os.WriteFile(path, []byte("new"), 0o600))
		written := d.stat(Source)
		if written.ID != first.ID || written.Modified <= first.Modified {
			t.Errorf("%+v after a write to %+v", written, first)
		}
		check(os.Remove(path))
		if got := d.stat(Source); got != written {
			t.Errorf("%+v after the removal of %+v", got, written)
		}
		check(os.WriteFile(path, []byte("other"), 0o600))
		if got := d.stat(Source); got.ID == first.ID || got.Size != 5 {
			t.Errorf("%+v in place of %+v", got, first)
		}
	})
}

func TestAMissingFileHasAStampOnceItIsCreated(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		path := t.TempDir() + "/new"
		d := driveBoth(t, engine, path)
		if d.connect(Destination).Stamp != (Stamp{}) || d.stat(Destination) != (Stamp{}) {
			t.Error("a missing file has a stamp")
		}
		d.do(resizeOp(10, 0))
		if got, want := d.stat(Destination), stampAt(t, path, Source); got != want || got.Size != 10 {
			t.Errorf("%+v, want %+v", got, want)
		}
	})
}

func TestAStampOutlastsAMountFromAnotherDevice(t *testing.T) {
	t.Parallel()
	dir, device := mounted(t, "mkfs.ext4", "-q")
	check(os.WriteFile(dir+"/disk", []byte("old"), 0o600))
	before := stampAt(t, dir+"/disk", Source)
	run(t, "sync", "--file-system", dir)
	other := t.TempDir()
	run(t, "mount", "-o", "ro,noload", loopDevice(t, device, "--read-only"), other)
	t.Cleanup(func() { run(t, "umount", "--lazy", other) })
	if after := stampAt(t, other+"/disk", Source); after != before {
		t.Errorf("%+v became %+v", before, after)
	}
	if got := stampAt(t, device, Source); got != (Stamp{}) {
		t.Errorf("a device has the stamp %+v", got)
	}
}

func TestAStampOnFUSEHasOnlyWhatLasts(t *testing.T) {
	t.Parallel()
	far := t.TempDir()
	for _, name := range []string{"/a", "/b"} {
		check(os.WriteFile(far+name, []byte("old"), 0o600))
		check(os.Chtimes(far+name, time.Time{}, time.Unix(1000, 0)))
	}
	first, second := sshfs(t, far), sshfs(t, far)
	stampAt(t, second+"/b", Source) // takes the number that a has in the first mount
	source := stampAt(t, first+"/a", Source)
	if again := stampAt(t, second+"/a", Source); again != source || source.ID == "" || source.Modified != 1000e9 {
		t.Errorf("%+v, and then %+v", source, again)
	}
	if got := stampAt(t, first+"/a", Destination); got != (Stamp{ID: source.ID, Size: 3}) {
		t.Errorf("as a destination: %+v", got)
	}
}

func TestAWriteRightAfterConnectedMovesACoarseTime(t *testing.T) {
	t.Parallel()
	dir, _ := mounted(t, "mkfs.ext4", "-q", "-I", "128") // whole seconds
	path := dir + "/disk"
	check(os.WriteFile(path, []byte("old"), 0o600))
	d := driveBoth(t, engineAuto, path)
	before := d.connect(Source).Stamp
	check(os.WriteFile(path, []byte("new"), 0o600))
	if d.stat(Source) == before {
		t.Errorf("still %+v", before)
	}
}

func TestOnlyAFreshTimeIsWaitedOut(t *testing.T) {
	fine, whole := time.Unix(1000, 1), time.Unix(1000, 0)
	for _, c := range []struct {
		modified  time.Time
		fs        filesystem
		age, want time.Duration
	}{
		{fine, unix.EXT4_SUPER_MAGIC, 3 * time.Millisecond, 7 * time.Millisecond},
		{fine, unix.EXT4_SUPER_MAGIC, longestTick, 0},
		{fine, unix.NFS_SUPER_MAGIC, -time.Hour, 0},
		{whole, unix.FUSE_SUPER_MAGIC, time.Second, longestTick},
		{whole, unix.MSDOS_SUPER_MAGIC, time.Second, time.Second + longestTick},
		{whole, unix.MSDOS_SUPER_MAGIC, time.Minute, 0},
	} {
		if got := untilTimeMoves(c.modified, c.modified.Add(c.age), c.fs); got != c.want {
			t.Errorf("%+v: %v", c, got)
		}
	}
}
