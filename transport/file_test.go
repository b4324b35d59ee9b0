package transport

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func lockOp(offset, length int64) Op {
	return Op{Kind: Lock, Side: Destination, Offset: offset, Length: length}
}

func resizeOp(size int64, flags Flags) Op {
	return Op{Kind: Resize, Side: Destination, Length: size, Flags: flags}
}

func shard(t *testing.T, engine, path string) *driver {
	d := drive(t, Config{Engine: engine, SharedDestination: true, Endpoints: [2]Endpoint{Destination: at(path)}})
	d.connect(Destination)
	return d
}

func TestAMissingFileIsCreatedOnlyByResize(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		path := filepath.Join(t.TempDir(), "new")
		d, rival := driveBoth(t, engine, path), driveBoth(t, engine, path)
		if info := d.connect(Destination); !info.Missing || info.Size != 0 || info.Medium != File {
			t.Fatalf("%+v", info)
		}
		rival.connect(Destination)
		d.do(lockOp(0, 10))
		_, err := os.Stat(path)
		wantError(t, err, fs.ErrNotExist, "")
		d.do(resizeOp(10, 0), write(7, []byte("end")))
		wantError(t, rival.try(resizeOp(0, 0)).Err, ErrBusy, "")
		wantError(t, shard(t, engine, path).try(lockOp(9, 1)).Err, ErrBusy, "another process")
		wantBytes(t, must(os.ReadFile(path)), []byte("\x00\x00\x00\x00\x00\x00\x00end"))
	})
}

func TestShardsLockTheirRangesAndNeverShrinkTheFile(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		path := filepath.Join(t.TempDir(), "new")
		a, b := shard(t, engine, path), shard(t, engine, path)
		a.do(lockOp(mib, mib), resizeOp(2*mib, GrowOnly), write(2*mib-1, []byte{7}))
		b.do(lockOp(0, mib), resizeOp(mib, GrowOnly), resizeOp(2*mib, GrowOnly), lockOp(mib, 0))
		wantBytes(t, b.read(Destination, 2*mib-1, 1), []byte{7})
		wantError(t, a.lose(Drop, Destination), errDropped, "")
		eventually(t, "the lock is taken again", func() bool {
			a.submit(Op{Kind: Connect, Side: Destination})
			a.until("an answer", func() bool { return len(a.events) > 0 })
			// A child between fork and exec may still hold the old one.
			return a.next(a.events[0].Event).Event == Connected
		})
		wantError(t, b.try(lockOp(mib, 1)).Err, ErrBusy, "")
		wantError(t, a.lose(Release, Destination), errReleased, "")
		eventually(t, "the lock is free", func() bool { return b.try(lockOp(mib, 1)).Err == nil })
	})
}

func TestWhatCannotBeADiskIsUnusable(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	check(os.Symlink(dir+"/absent", dir+"/dangling"))
	check(unix.Mknod(dir+"/socket", unix.S_IFSOCK|0o600, 0))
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
		wantError(t, driveBoth(t, engineAuto, c.path).lose(Connect, c.side), ErrUnusable, c.words)
	}
	d := drive(t, Config{ReadOnlyDestination: true, Endpoints: [2]Endpoint{Destination: at(dir + "/absent")}})
	wantError(t, d.lose(Connect, Destination), fs.ErrNotExist, "")
}

func TestAReadOnlyDestinationCannotBeChanged(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		path := fileWith(t, []byte("old"))
		d := drive(t, Config{Engine: engine, ReadOnlyDestination: true, Endpoints: [2]Endpoint{Destination: at(path)}})
		d.connect(Destination)
		for _, op := range []Op{write(0, []byte("new")), resizeOp(0, 0), {Kind: Zero, Side: Destination, Length: 3}} {
			wantError(t, d.try(op).Err, nil, path)
		}
		wantBytes(t, d.read(Destination, 0, 3), []byte("old"))
	})
}

func TestANegativeOffsetChangesNothing(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		path := fileWith(t, []byte("old"))
		d := driveBoth(t, engine, path)
		d.connect(Destination)
		wantError(t, d.try(write(-1, []byte("new"))).Err, syscall.EINVAL, "")
		wantBytes(t, must(os.ReadFile(path)), []byte("old"))
	})
}

func TestASourceThatShrinksFailsAndIsNeverZero(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		path := fileWith(t, noise(1, 2*mib))
		d := driveBoth(t, engine, path)
		d.connect(Source)
		check(os.Truncate(path, mib))
		wantError(t, d.try(Op{Kind: Read, Offset: mib / 2, Buf: d.Buffers()[:mib]}).Err, syscall.EIO, "shrink")
		wantError(t, d.try(Op{Kind: Allocation, Offset: mib, Length: mib}).Err, syscall.EIO, "shrink")
		if got := d.try(Op{Kind: Allocation, Length: 2 * mib}).Extents; !slices.Equal(got, []Extent{{mib, false}}) {
			t.Errorf("extents %v", got)
		}
	})
}

func TestAnAnswerIsCutShortAtMaxExtents(t *testing.T) {
	var answer extentList
	answer.reset(1 << 40)
	for i := range maxExtents + 2 {
		answer.add(1, i%2 == 0)
	}
	if len(answer.list) != maxExtents || answer.list[maxExtents-1].Length != 1 {
		t.Errorf("%d extents, of which the last is %v", len(answer.list), answer.list[len(answer.list)-1])
	}
}

func cachedPages(path string, s span) int {
	f := must(os.Open(path))
	defer func() { check(f.Close()) }()
	cached, _ := residentPages(int(f.Fd()), s)
	return cached
}

func TestACopyLeavesThePageCacheAsItWas(t *testing.T) {
	t.Parallel()
	for _, mkfs := range []string{"mkfs.ext4", "mkfs.xfs"} {
		dir, _ := mounted(t, mkfs, "-q")
		eachEngine(t, func(t *testing.T, engine string) {
			const size = 8 * mib
			for _, skew := range []int64{0, 1} { // around the cache, and through it
				data, from, to := noise(1, size), dir+"/from", dir+"/to"
				check(os.RemoveAll(to))
				f := must(os.Create(from))
				must(f.Write(data))
				check(f.Sync())
				check(unix.Fadvise(int(f.Fd()), 2*mib, 0, unix.FADV_DONTNEED))
				check(f.Close())
				d := drive(t, Config{Engine: engine, Endpoints: [2]Endpoint{at(from), at(to)}})
				d.connect(Source)
				d.connect(Destination)
				d.do(resizeOp(size+skew, 0))
				for at := int64(0); at < size; at += mib {
					buf := d.Buffers()[skew : skew+mib]
					d.do(Op{Kind: Read, Offset: at, Buf: buf})
					d.do(write(at+skew, buf))
				}
				d.do(flushOp)
				kept, added := cachedPages(from, span{0, 2 * mib}), cachedPages(from, span{2 * mib, size})+cachedPages(to, span{0, size})
				if pages := int(mib / pageBytes); kept < 2*pages || added > pages {
					t.Errorf("%s, skew %d: %d pages kept, %d added", mkfs, skew, kept, added)
				}
				wantBytes(t, must(os.ReadFile(to))[skew:], data)
			}
		})
	}
}

func TestDevicesInUseAreRefused(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		_, busy := mounted(t, "mkfs.ext4", "-q")
		wantError(t, driveBoth(t, engine, busy).lose(Connect, Destination), ErrUnusable, "mounted")
		shared := drive(t, Config{Engine: engine, SharedDestination: true, Endpoints: [2]Endpoint{Destination: at(busy)}})
		wantError(t, shared.lose(Connect, Destination), ErrUnusable, "mounted")

		device := loopDevice(t, fileWith(t, make([]byte, 2*mib)))
		a, b := shard(t, engine, device), shard(t, engine, device)
		a.do(lockOp(0, mib), Op{Kind: Zero, Side: Destination, Offset: 1, Length: mib - 1, Flags: NoHole})
		b.do(lockOp(mib, mib))
		check(a.Close())
		check(b.Close())
		owner := driveBoth(t, engine, device)
		owner.connect(Destination)
		eventually(t, "the lock is free", func() bool { return owner.try(lockOp(0, mib)).Err == nil })
		wantError(t, driveBoth(t, engine, device).lose(Connect, Destination), ErrBusy, "")
	})
}

func TestALoopDeviceIsKnownAsItsFile(t *testing.T) {
	t.Parallel()
	path := fileWith(t, make([]byte, mib))
	check(os.Link(path, path+".link"))
	id := func(path string) string { return driveBoth(t, engineAuto, path).connect(Source).ID }
	whole, part := loopDevice(t, path, "--read-only"), loopDevice(t, path, "--offset=4096")
	if want := id(path); id(path+".link") != want || id(whole) != want || id(part) == want || id(fileWith(t, nil)) == want {
		t.Errorf("the file is %q, all of it %q, and part of it %q", want, id(whole), id(part))
	}
	if info := driveBoth(t, engineAuto, whole).connect(Destination); !info.ReadOnly || info.Medium != Device {
		t.Errorf("%+v", info)
	}
}

func TestCloneKeepsDataAndHoles(t *testing.T) {
	t.Parallel()
	for reflink, clones := range map[string]bool{"reflink=1": true, "reflink=0": false} {
		dir, _ := mounted(t, "mkfs.xfs", "-q", "-m", reflink)
		eachEngine(t, func(t *testing.T, engine string) {
			const size = 8*mib + 100
			data, from, to := noise(1, size), dir+"/from", dir+"/to"
			check(os.WriteFile(from, data, 0o600))
			run(t, "fallocate", "--punch-hole", "--offset=1M", "--length=2M", from)
			clear(data[mib : 3*mib])
			for _, skew := range []int64{0, 1} { // which FICLONERANGE refuses
				check(os.WriteFile(to, noise(2, size), 0o600))
				d := drive(t, Config{Engine: engine, Endpoints: [2]Endpoint{at(from), at(to)}})
				if d.connect(Source).CanOffload != clones || d.connect(Destination).CanOffload != clones {
					t.Fatalf("with %s, CanOffload is not %v", reflink, clones)
				}
				d.do(Op{Kind: Clone, Side: Destination, From: skew, Length: size - skew})
				d.do(flushOp)
				if extents := d.survey(Allocation, Destination, 0, size); len(extents) != 3 {
					t.Errorf("extents %v", extents)
				}
				wantBytes(t, must(os.ReadFile(to))[:size-skew], data[skew:])
				if shared := strings.Contains(run(t, "xfs_io", "-c", "fiemap -v", to), "0x2000"); shared != (clones && skew == 0) {
					t.Errorf("with %s and skew %d, sharing is %v", reflink, skew, shared)
				}
				wantError(t, d.try(Op{Kind: Clone, Side: Destination, From: size - 1, Length: 2}).Err, syscall.EIO, "shrink")
			}
			d := drive(t, Config{Engine: engine, Endpoints: [2]Endpoint{at(fileWith(t, data)), at(to)}})
			d.connect(Source)
			d.connect(Destination)
			wantError(t, d.try(Op{Kind: Clone, Side: Destination, Length: mib}).Err, syscall.EXDEV, "")
		})
	}
}
