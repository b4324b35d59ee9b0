package integration

import (
	"bytes"
	"fmt"
	"os"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestSyncWritesOnlyWhatChanged(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		c := finishedCopy(b, 8*MiB)
		c.moves(8, 0, testbed.OK, "sync")
		b.Poke(c.src, 0, b.Noise(MiB))
		spoil(b, c.src, 8*MiB-1)
		b.Poke(c.src, 3*MiB, make([]byte, MiB))
		b.Tool("fallocate", "--punch-hole", "--offset=5M", "--length=1M", c.src)
		c.moves(7, 2, testbed.OK, "sync")
		b.Same(c.src, c.dst)
		b.Run(testbed.OK, "verify")
		if s := b.Status(); s.Pass != 3 || s.State != "complete" {
			b.Errorf("status: %+v", s)
		}
	})
}

func TestSyncFollowsANewerSnapshotAndThenKnowsOnlyThatOne(t *testing.T) {
	b := testbed.Parallel(t)
	c := finishedCopy(b, 16*MiB)
	old := c.source
	c.src = b.Dense(c.size)
	c.in = b.Link(b.Source(c.src), testbed.Shape{})
	c.in.HoldAfter(testbed.ToClient, c.size/2)
	c.process = b.Start("sync", "--checkpoint=20ms", "--source", c.in.URI)
	b.Await(c.process, "part of pass 2", func(s testbed.Status) bool { return s.Pass == 2 && s.ConfirmedBytes >= c.size/4 })
	c.crash()
	b.Run(testbed.Differs, "resume", "--source", old.URI)
	c.resume()
}

// killAfterAWrite runs a pass until the destination has the source's block at
// offset, and kills it before it can hear that.
func killAfterAWrite(c *linkedCopy, offset int64, flags ...string) {
	c.Helper()
	c.out.HoldAfter(testbed.ToServer, 3*MiB/2)
	p := c.Start("sync", append(flags, "--checkpoint=1h", "--synchronous")...)
	want := c.Peek(c.src, offset, MiB)
	p.Until("a write to land", func() bool { return bytes.Equal(want, c.Peek(c.dst, offset, MiB)) })
	p.Kill()
	c.out.Cut()
	c.out.Release()
}

func TestABlockThatAnInterruptedPassWroteIsWrittenAgainWhenTheSourceChangesBack(t *testing.T) {
	t.Parallel()
	for _, verb := range []string{"sync", "resume"} {
		testbed.Case(t, verb, func(b *testbed.Bed) {
			c := finishedCopy(b, 8*MiB)
			original := b.Peek(c.src, 2*MiB, 3*MiB)
			b.Poke(c.src, 2*MiB, b.Noise(3*MiB))
			killAfterAWrite(c, 2*MiB)
			if verb == "sync" {
				b.Poke(c.src, 2*MiB, original)
			}
			b.Run(testbed.OK, verb)
			b.Same(c.src, c.dst)
			b.Run(testbed.OK, "verify")
		})
	}
}

func TestDestinationIsZeroHoldsForTheFirstPassAlone(t *testing.T) {
	b := testbed.Parallel(t)
	// The promise is true of the first 4 MiB, which is all that the first pass copies.
	src, dst := b.Dense(4*MiB), b.Dense(8*MiB)
	b.Poke(dst, 0, make([]byte, 4*MiB))
	b.Run(testbed.OK, "run", "--destination-is-zero", src, b.Export(dst).URI)
	for i, flags := range [][]string{nil, {"--destination-is-zero"}} {
		b.Poke(src, int64(2*i)*MiB, make([]byte, MiB+8*KiB))
		b.Must(os.Truncate(src, b.Size(src)+2*MiB))
		b.Run(testbed.OK, "sync", flags...)
		b.Same(src, dst)
	}
}

func TestSyncTakesAGrownSourceIfThereIsRoomAndRefusesAShrunkOne(t *testing.T) {
	t.Parallel()
	const before, after = 2*MiB + 1000, 4*MiB + 77
	for name, tc := range map[string]struct {
		room, size int64 // no room means a file
		code       int
		says       string
	}{
		"a file grows":        {0, after, testbed.OK, ""},
		"an export with room": {5 * MiB, after, testbed.OK, ""},
		"an export without":   {3 * MiB, after, testbed.Refused, "grown"},
		"shrunk":              {0, MiB, testbed.Refused, "shrunk"},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			src, dst := b.Dense(before), b.Dense(tc.room)
			destination := dst
			if tc.room > 0 {
				destination = b.Export(dst).URI
			}
			b.Run(testbed.OK, "run", src, destination)
			b.Poke(src, after-5000, b.Noise(5000))
			b.Must(os.Truncate(src, tc.size))
			unchanged := b.Watch(dst)
			b.Run(tc.code, "sync").Says(tc.says)
			if tc.code == testbed.OK {
				b.Same(src, dst)
			} else {
				unchanged()
			}
			b.Run(testbed.OK, "verify")
		})
	}
}

// trackedCopy is a complete copy of a qcow2 image, whose raw twin is src.
type trackedCopy struct {
	*linkedCopy
	qcow2 string
}

func newTrackedCopy(b *testbed.Bed, size int64) trackedCopy {
	b.Helper()
	c := trackedCopy{&linkedCopy{Bed: b, size: size, src: b.Blank(size), dst: b.Blank(size)}, b.Path(".qcow2")}
	b.Poke(c.src, 0, b.Noise(8*MiB))
	b.Tool("qemu-img", "convert", "-f", "raw", "-O", "qcow2", c.src, c.qcow2)
	c.source = b.QemuNBD(c.qcow2, "qcow2", "-r", "-t")
	c.in, c.out = b.Link(c.source, testbed.Shape{}), b.Link(b.Export(c.dst), testbed.Shape{})
	b.Run(testbed.OK, "run", c.in.URI, c.out.URI)
	return c
}

// change runs qemu-io's commands under a new bitmap, and exports the result.
func (c trackedCopy) change(bitmap string, commands ...string) {
	c.Helper()
	c.source.Kill()
	c.Tool("qemu-img", "bitmap", "--add", c.qcow2, bitmap)
	qemuIO(c.Bed, "qcow2", c.qcow2, commands...)
	qemuIO(c.Bed, "raw", c.src, commands...)
	c.source = c.QemuNBD(c.qcow2, "qcow2", "-r", "-t", "-e0", "-B", bitmap)
	c.in.Redirect(c.source)
}

func qemuIO(b *testbed.Bed, format, target string, commands ...string) {
	b.Helper()
	args := []string{"-f", format, target}
	for _, command := range commands {
		args = append(args, "-c", command)
	}
	b.Tool("qemu-io", args...)
}

func TestSyncWithABitmapReadsOnlyWhatItMarks(t *testing.T) {
	b := testbed.Parallel(t)
	// No one reply can describe a disk of more than 4 GiB.
	c := newTrackedCopy(b, 20*GiB)
	c.change("since", "write -P 7 2100k 4k", "write -z -u 5M 1M", fmt.Sprintf("write -P 8 %d 1M", c.size-MiB))
	c.moves(2, 2, testbed.OK, "sync", "--bitmap", "since")
	b.Same(c.src, c.dst)
	b.Run(testbed.OK, "verify")
}

func TestWhatAnInterruptedPassOwedIsCopiedThoughTheNextBitmapOmitsIt(t *testing.T) {
	b := testbed.Parallel(t)
	c := newTrackedCopy(b, GiB)
	c.change("first", "write -P 1 1M 3M", "write -P 2 900M 4k")
	killAfterAWrite(c.linkedCopy, MiB, "--bitmap", "first")
	c.change("second", "write -P 3 6M 4k")
	b.Run(testbed.OK, "sync", "--bitmap", "second")
	b.Same(c.src, c.dst)
	b.Run(testbed.OK, "verify")
}

func TestAMissingBitmapIsAnErrorThatListsTheOthers(t *testing.T) {
	b := testbed.Parallel(t)
	c := newTrackedCopy(b, 8*MiB)
	c.change("monday", "write -P 1 0 4k")
	p := b.Start("sync", "--bitmap", "tuesday")
	if p.Wait() == testbed.OK {
		b.Errorf("an absent bitmap was taken for an empty one")
	}
	p.Says("tuesday", "monday")
	if s := b.Status(); s.Pass != 1 || s.State != "complete" {
		b.Errorf("the refused pass changed the job: %+v", s)
	}
	b.Run(testbed.OK, "sync", "--bitmap", "monday")
	b.Same(c.src, c.dst)
}
