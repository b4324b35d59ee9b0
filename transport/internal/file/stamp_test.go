package file_test

import (
	"os"
	"testing"
	"time"

	. "nbdcpy/transport"
	. "nbdcpy/transport/internal/transporttest"
)

func stat(t *testing.T, d *Caller, side Side) Stamp {
	t.Helper()
	c := d.Try(Op{Kind: Stat, Side: side})
	if c.Err != nil {
		t.Fatal(c.Err)
	}
	return *c.Stamp
}

func stampAt(t *testing.T, path string, side Side) Stamp {
	d := Drive(t, Config{ReadOnlyDestination: true, Endpoints: [2]Endpoint{At(path), At(path)}})
	defer func() { Check(d.Close()) }()
	return d.Connect(side).Stamp
}

func TestAStampFollowsWritesAndReplacementButNotRemoval(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		path := FileWith(t, []byte("old"))
		d := Drive(t, Config{Engine: engine, ReadOnlyDestination: true, Endpoints: [2]Endpoint{At(path), At(path)}})
		first := d.Connect(Source).Stamp
		if first.ID == "" || first.Size != 3 || first.Modified != Must(os.Stat(path)).ModTime().UnixNano() ||
			stat(t, d, Source) != first || d.Connect(Destination).Stamp != first || stat(t, d, Destination) != first {
			t.Fatalf("at first: %+v", first)
		}
		Check(os.WriteFile(path, []byte("new"), 0o600))
		written := stat(t, d, Source)
		if written.ID != first.ID || written.Modified <= first.Modified {
			t.Errorf("%+v after a write to %+v", written, first)
		}
		Check(os.Remove(path))
		if got := stat(t, d, Source); got != written {
			t.Errorf("%+v after the removal of %+v", got, written)
		}
		Check(os.WriteFile(path, []byte("other"), 0o600))
		if got := stat(t, d, Source); got.ID == first.ID || got.Size != 5 {
			t.Errorf("%+v in place of %+v", got, first)
		}
	})
}

func TestAMissingFileHasAStampOnceItIsCreated(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		path := t.TempDir() + "/new"
		d := DriveBoth(t, engine, path)
		if d.Connect(Destination).Stamp != (Stamp{}) || stat(t, d, Destination) != (Stamp{}) {
			t.Error("a missing file has a stamp")
		}
		d.Do(resizeOp(10, 0))
		if got, want := stat(t, d, Destination), stampAt(t, path, Source); got != want || got.Size != 10 {
			t.Errorf("%+v, want %+v", got, want)
		}
	})
}

func TestAStampOutlastsAMountFromAnotherDevice(t *testing.T) {
	t.Parallel()
	dir, device := Mounted(t, "mkfs.ext4", "-q")
	Check(os.WriteFile(dir+"/disk", []byte("old"), 0o600))
	before := stampAt(t, dir+"/disk", Source)
	Run(t, "sync", "--file-system", dir)
	other := t.TempDir()
	Run(t, "mount", "-o", "ro,noload", LoopDevice(t, device, "--read-only"), other)
	t.Cleanup(func() { Run(t, "umount", "--lazy", other) })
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
		Check(os.WriteFile(far+name, []byte("old"), 0o600))
		Check(os.Chtimes(far+name, time.Time{}, time.Unix(1000, 0)))
	}
	first, second := SSHFS(t, far), SSHFS(t, far)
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
	dir, _ := Mounted(t, "mkfs.ext4", "-q", "-I", "128") // whole seconds
	path := dir + "/disk"
	Check(os.WriteFile(path, []byte("old"), 0o600))
	d := DriveBoth(t, EngineAuto, path)
	before := d.Connect(Source).Stamp
	Check(os.WriteFile(path, []byte("new"), 0o600))
	if stat(t, d, Source) == before {
		t.Errorf("still %+v", before)
	}
}
