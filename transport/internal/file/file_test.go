package file_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	. "nbdcpy/transport"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/file"
	. "nbdcpy/transport/internal/transporttest"
)

func TestMain(m *testing.M) { Main(m) }

func lockOp(offset, length int64) Op {
	return Op{Kind: Lock, Side: Destination, Offset: offset, Length: length}
}

func resizeOp(size int64, flags Flags) Op {
	return Op{Kind: Resize, Side: Destination, Length: size, Flags: flags}
}

func shard(t *testing.T, engine, path string) *Caller {
	d := Drive(t, Config{Engine: engine, SharedDestination: true, Endpoints: [2]Endpoint{Destination: At(path)}})
	d.Connect(Destination)
	return d
}

func TestAMissingFileIsCreatedOnlyByResize(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		path := filepath.Join(t.TempDir(), "new")
		d, rival := DriveBoth(t, engine, path), DriveBoth(t, engine, path)
		if info := d.Connect(Destination); !info.Missing || info.Size != 0 || info.Medium != File {
			t.Fatalf("%+v", info)
		}
		rival.Connect(Destination)
		d.Do(lockOp(0, 10))
		_, err := os.Stat(path)
		WantError(t, err, fs.ErrNotExist, "")
		d.Do(resizeOp(10, 0), WriteOp(7, []byte("end")))
		WantError(t, rival.Try(resizeOp(0, 0)).Err, ErrBusy, "")
		WantError(t, shard(t, engine, path).Try(lockOp(9, 1)).Err, ErrBusy, "another process")
		WantBytes(t, Must(os.ReadFile(path)), []byte("\x00\x00\x00\x00\x00\x00\x00end"))
	})
}

func TestShardsLockTheirRangesAndNeverShrinkTheFile(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		path := filepath.Join(t.TempDir(), "new")
		a, b := shard(t, engine, path), shard(t, engine, path)
		a.Do(lockOp(MiB, MiB), resizeOp(2*MiB, GrowOnly), WriteOp(2*MiB-1, []byte{7}))
		b.Do(lockOp(0, MiB), resizeOp(MiB, GrowOnly), resizeOp(2*MiB, GrowOnly), lockOp(MiB, 0))
		WantBytes(t, b.Read(Destination, 2*MiB-1, 1), []byte{7})
		WantError(t, a.Lose(Drop, Destination), driver.ErrDropped, "")
		Eventually(t, "the lock is taken again", func() bool {
			a.Submit(Op{Kind: Connect, Side: Destination})
			a.Until("an answer", func() bool { return len(a.Events) > 0 })
			// A child between fork and exec may still hold the old one.
			return a.Next(a.Events[0].Event).Event == Connected
		})
		WantError(t, b.Try(lockOp(MiB, 1)).Err, ErrBusy, "")
		WantError(t, a.Lose(Release, Destination), driver.ErrReleased, "")
		Eventually(t, "the lock is free", func() bool { return b.Try(lockOp(MiB, 1)).Err == nil })
	})
}

func TestWhatCannotBeADiskIsUnusable(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	Check(os.Symlink(dir+"/absent", dir+"/dangling"))
	Check(unix.Mknod(dir+"/socket", unix.S_IFSOCK|0o600, 0))
	for _, c := range []struct {
		side        Side
		path, words string
	}{
		{Source, dir, "folder"},
		{Destination, dir, "folder"},
		{Source, dir + "/absent", "no such file"},
		{Destination, dir + "/absent/disk", "cannot create a file in"},
		{Destination, dir + "/absent/", "cannot create a file in"},
		{Destination, dir + "/dangling", "symbolic link"},
		{Destination, "/dev/no-such-disk", "/dev/"},
		{Source, dir + "/socket", "nbd+unix"},
		{Source, "null:", "cannot be read"},
	} {
		WantError(t, DriveBoth(t, EngineAuto, c.path).Lose(Connect, c.side), ErrUnusable, c.words)
	}
	d := Drive(t, Config{ReadOnlyDestination: true, Endpoints: [2]Endpoint{Destination: At(dir + "/absent")}})
	WantError(t, d.Lose(Connect, Destination), fs.ErrNotExist, "")
}

func TestAReadOnlyDestinationCannotBeChanged(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		path := FileWith(t, []byte("old"))
		d := Drive(t, Config{Engine: engine, ReadOnlyDestination: true, Endpoints: [2]Endpoint{Destination: At(path)}})
		d.Connect(Destination)
		for _, op := range []Op{WriteOp(0, []byte("new")), resizeOp(0, 0), {Kind: Zero, Side: Destination, Length: 3}} {
			WantError(t, d.Try(op).Err, nil, path)
		}
		WantBytes(t, d.Read(Destination, 0, 3), []byte("old"))
	})
}

func TestANegativeOffsetChangesNothing(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		path := FileWith(t, []byte("old"))
		d := DriveBoth(t, engine, path)
		d.Connect(Destination)
		WantError(t, d.Try(WriteOp(-1, []byte("new"))).Err, syscall.EINVAL, "")
		WantBytes(t, Must(os.ReadFile(path)), []byte("old"))
	})
}

func TestASourceThatShrinksFailsAndIsNeverZero(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		path := FileWith(t, Noise(1, 2*MiB))
		d := DriveBoth(t, engine, path)
		d.Connect(Source)
		Check(os.Truncate(path, MiB))
		WantError(t, d.Try(Op{Kind: Read, Offset: MiB / 2, Buf: d.Buffers()[:MiB]}).Err, syscall.EIO, "shrink")
		WantError(t, d.Try(Op{Kind: Allocation, Offset: MiB, Length: MiB}).Err, syscall.EIO, "shrink")
		if got := d.Try(Op{Kind: Allocation, Length: 2 * MiB}).Extents; !slices.Equal(got, []Extent{{Length: MiB}}) {
			t.Errorf("extents %v", got)
		}
	})
}

func cachedPages(path string, start, end int64) int {
	f := Must(os.Open(path))
	defer func() { Check(f.Close()) }()
	return file.CachedPages(int(f.Fd()), start, end)
}

// copyPartlyCached copies a file whose first 2 MiB are cached, and counts the cached
// pages afterwards: among those, and elsewhere in both files.
func copyPartlyCached(t *testing.T, engine, dir string, skew int64) (kept, added int) {
	const size = 8 * MiB
	data, from, to := Noise(1, size), dir+"/from", dir+"/to"
	Check(os.RemoveAll(to))
	f := Must(os.Create(from))
	Must(f.Write(data))
	Check(f.Sync())
	Check(unix.Fadvise(int(f.Fd()), 2*MiB, 0, unix.FADV_DONTNEED))
	Check(f.Close())
	d := Drive(t, Config{Engine: engine, Endpoints: [2]Endpoint{At(from), At(to)}})
	d.Connect(Source)
	d.Connect(Destination)
	d.Do(resizeOp(size+skew, 0))
	for at := int64(0); at < size; at += MiB {
		buf := d.Buffers()[skew : skew+MiB]
		d.Do(Op{Kind: Read, Offset: at, Buf: buf})
		d.Do(WriteOp(at+skew, buf))
	}
	d.Do(FlushOp)
	kept, added = cachedPages(from, 0, 2*MiB), cachedPages(from, 2*MiB, size)+cachedPages(to, 0, size)
	WantBytes(t, Must(os.ReadFile(to))[skew:], data)
	Check(d.Close())
	return kept, added
}

func TestACopyLeavesThePageCacheAsItWas(t *testing.T) {
	t.Parallel()
	for _, mkfs := range []string{"mkfs.ext4", "mkfs.xfs"} {
		dir, _ := Mounted(t, mkfs, "-q")
		EachEngine(t, func(t *testing.T, engine string) {
			for _, skew := range []int64{0, 1} { // around the cache, and through it
				// Now and then, a kernel that is short of memory evicts pages by itself.
				for tries := 1; ; tries++ {
					kept, added := copyPartlyCached(t, engine, dir, skew)
					if pages := MiB / os.Getpagesize(); kept == 2*pages && added <= pages {
						break
					} else if tries == 5 {
						t.Fatalf("%s, skew %d: %d pages kept, %d added", mkfs, skew, kept, added)
					}
				}
			}
		})
	}
}

// It runs alone, since another test's child would hold a claim on a device until its exec.
func TestDevicesInUseAreRefused(t *testing.T) {
	EachEngine(t, func(t *testing.T, engine string) {
		_, busy := Mounted(t, "mkfs.ext4", "-q")
		WantError(t, DriveBoth(t, engine, busy).Lose(Connect, Destination), ErrUnusable, "mounted")
		shared := Drive(t, Config{Engine: engine, SharedDestination: true, Endpoints: [2]Endpoint{Destination: At(busy)}})
		WantError(t, shared.Lose(Connect, Destination), ErrUnusable, "mounted")

		device := LoopDevice(t, FileWith(t, make([]byte, 2*MiB)))
		a, b := shard(t, engine, device), shard(t, engine, device)
		a.Do(lockOp(0, MiB), Op{Kind: Zero, Side: Destination, Offset: 1, Length: MiB - 1, Flags: NoHole})
		b.Do(lockOp(MiB, MiB))
		Check(a.Close())
		Check(b.Close())
		owner := DriveBoth(t, engine, device)
		owner.Connect(Destination)
		Eventually(t, "the lock is free", func() bool { return owner.Try(lockOp(0, MiB)).Err == nil })
		WantError(t, DriveBoth(t, engine, device).Lose(Connect, Destination), ErrBusy, "")
	})
}

func TestALoopDeviceIsKnownAsItsFile(t *testing.T) {
	t.Parallel()
	path := FileWith(t, make([]byte, MiB))
	Check(os.Link(path, path+".link"))
	id := func(path string) string { return DriveBoth(t, EngineAuto, path).Connect(Source).ID }
	whole, part := LoopDevice(t, path, "--read-only"), LoopDevice(t, path, "--offset=4096")
	if want := id(path); id(path+".link") != want || id(whole) != want || id(part) == want || id(FileWith(t, nil)) == want {
		t.Errorf("the file is %q, all of it %q, and part of it %q", want, id(whole), id(part))
	}
	if info := DriveBoth(t, EngineAuto, whole).Connect(Destination); !info.ReadOnly || info.Medium != Device {
		t.Errorf("%+v", info)
	}
}

func TestCloneKeepsDataAndHoles(t *testing.T) {
	t.Parallel()
	for reflink, clones := range map[string]bool{"reflink=1": true, "reflink=0": false} {
		dir, _ := Mounted(t, "mkfs.xfs", "-q", "-m", reflink)
		EachEngine(t, func(t *testing.T, engine string) {
			const size = 8*MiB + 100
			data, from, to := Noise(1, size), dir+"/from", dir+"/to"
			Check(os.WriteFile(from, data, 0o600))
			Run(t, "fallocate", "--punch-hole", "--offset=1M", "--length=2M", from)
			clear(data[MiB : 3*MiB])
			for _, skew := range []int64{0, 1} { // which FICLONERANGE refuses
				Check(os.WriteFile(to, Noise(2, size), 0o600))
				d := Drive(t, Config{Engine: engine, Endpoints: [2]Endpoint{At(from), At(to)}})
				if d.Connect(Source).CanOffload != clones || d.Connect(Destination).CanOffload != clones {
					t.Fatalf("with %s, CanOffload is not %v", reflink, clones)
				}
				d.Do(Op{Kind: Clone, Side: Destination, From: skew, Length: size - skew})
				d.Do(FlushOp)
				if extents := d.Survey(Allocation, Destination, 0, size); len(extents) != 3 {
					t.Errorf("extents %v", extents)
				}
				WantBytes(t, Must(os.ReadFile(to))[:size-skew], data[skew:])
				if shared := strings.Contains(Run(t, "xfs_io", "-c", "fiemap -v", to), "0x2000"); shared != (clones && skew == 0) {
					t.Errorf("with %s and skew %d, sharing is %v", reflink, skew, shared)
				}
				WantError(t, d.Try(Op{Kind: Clone, Side: Destination, From: size - 1, Length: 2}).Err, syscall.EIO, "shrink")
			}
			d := Drive(t, Config{Engine: engine, Endpoints: [2]Endpoint{At(FileWith(t, data)), At(to)}})
			d.Connect(Source)
			d.Connect(Destination)
			WantError(t, d.Try(Op{Kind: Clone, Side: Destination, Length: MiB}).Err, syscall.EXDEV, "")
		})
	}
}
