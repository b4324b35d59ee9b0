package passes

import (
	"fmt"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

// trackedCopy is a complete copy of a qcow2 image, whose raw twin is src.
type trackedCopy struct {
	*fixture.Copy
	qcow2 string
}

func newTrackedCopy(b *testbed.Bed, size int64) trackedCopy {
	b.Helper()
	c := trackedCopy{&fixture.Copy{Bed: b, Bytes: size, Src: b.Blank(size), Dst: b.Blank(size)}, b.Path(".qcow2")}
	b.Poke(c.Src, 0, b.Noise(8*MiB))
	b.Tool("qemu-img", "convert", "-f", "raw", "-O", "qcow2", c.Src, c.qcow2)
	c.SrcServer = b.QemuNBD(c.qcow2, "qcow2", "-r", "-t")
	c.In, c.Out = b.Link(c.SrcServer, testbed.Shape{}), b.Link(b.Export(c.Dst), testbed.Shape{})
	b.Run(testbed.OK, "run", c.In.URI, c.Out.URI)
	return c
}

// change runs qemu-io's commands under a new bitmap, and exports the result.
func (c trackedCopy) change(bitmap string, commands ...string) {
	c.Helper()
	c.SrcServer.Kill()
	c.Tool("qemu-img", "bitmap", "--add", c.qcow2, bitmap)
	c.QemuIO("qcow2", c.qcow2, commands...)
	c.QemuIO("raw", c.Src, commands...)
	c.SrcServer = c.QemuNBD(c.qcow2, "qcow2", "-r", "-t", "-e0", "-B", bitmap)
	c.In.Redirect(c.SrcServer)
}

func TestSyncWithABitmapReadsOnlyWhatItMarks(t *testing.T) {
	b := testbed.Parallel(t)
	// No one reply can describe a disk of more than 4 GiB.
	c := newTrackedCopy(b, 20*GiB)
	c.change("since", "write -P 7 2100k 4k", "write -z -u 5M 1M", fmt.Sprintf("write -P 8 %d 1M", c.Bytes-MiB))
	c.Moves(2, 1, testbed.OK, "sync", "--bitmap", "since")
	b.Same(c.Src, c.Dst)
	b.Run(testbed.OK, "verify")
}

func TestWhatAnInterruptedPassOwedIsCopiedThoughTheNextBitmapOmitsIt(t *testing.T) {
	b := testbed.Parallel(t)
	c := newTrackedCopy(b, GiB)
	c.change("first", "write -P 1 1M 3M", "write -P 2 900M 4k")
	killAfterAWrite(c.Copy, MiB, "--bitmap", "first")
	c.change("second", "write -P 3 6M 4k")
	b.Run(testbed.OK, "sync", "--bitmap", "second")
	b.Same(c.Src, c.Dst)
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
	b.Same(c.Src, c.Dst)
}

func TestALayerWhoseSyncNeverConnectedIsNotLost(t *testing.T) {
	b := testbed.Parallel(t)
	c := newTrackedCopy(b, 8*MiB)
	c.change("first", "write -P 1 1M 4k")
	killWhileConnecting(c.Copy, "sync", "--bitmap", "first")
	c.change("second", "write -P 2 6M 4k")
	b.Run(testbed.OK, "sync", "--bitmap", "second").Says("whole source")
	b.Same(c.Src, c.Dst)
}
