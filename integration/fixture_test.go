package integration

import (
	"bytes"
	"slices"

	"nbdcpy/integration/internal/testbed"
)

// copyAndCompare copies between two endpoints that stand for two images.
func copyAndCompare(b *testbed.Bed, src, dst string, args ...string) *testbed.Process {
	b.Helper()
	p := b.Run(testbed.OK, "run", args...)
	b.Same(src, dst)
	return p
}

// linkedCopy goes from a dense image to a used one behind a volatile cache,
// with a link to each server.
type linkedCopy struct {
	*testbed.Bed
	size                int64
	src, dst            string
	source, destination *testbed.Server
	in, out             *testbed.Link
	process             *testbed.Process
}

func newLinkedCopy(b *testbed.Bed, size int64, in, out testbed.Shape) *linkedCopy {
	c := &linkedCopy{Bed: b, size: size, src: b.Dense(size), dst: b.Dense(size)}
	c.source, c.destination = b.Source(c.src), b.Volatile(c.dst)
	c.in, c.out = b.Link(c.source, in), b.Link(c.destination, out)
	return c
}

// plainCopy is a linkedCopy of 16 MiB over perfect links.
func plainCopy(b *testbed.Bed) *linkedCopy {
	return newLinkedCopy(b, 16*MiB, testbed.Shape{}, testbed.Shape{})
}

// halfway returns a plainCopy that has been held.
func halfway(b *testbed.Bed, flags ...string) *linkedCopy {
	b.Helper()
	return plainCopy(b).hold(flags...)
}

func (c *linkedCopy) start(flags ...string) {
	c.process = c.Start("run", slices.Concat(flags, []string{c.in.URI, c.out.URI})...)
}

// hold starts the copy, lets the source deliver half of the image, and waits
// until a quarter is confirmed.
func (c *linkedCopy) hold(flags ...string) *linkedCopy {
	c.Helper()
	c.in.HoldAfter(testbed.ToClient, c.size/2)
	c.start(append(flags, "--checkpoint=20ms")...)
	c.process.Until("writes", func() bool { return c.out.Carried(testbed.ToServer) >= c.size/4 })
	c.AwaitConfirmed(c.process, c.size/4)
	return c
}

// crash kills nbdcpy, and mends the link for the next one.
func (c *linkedCopy) crash() *linkedCopy {
	c.process.Kill()
	c.in.Cut()
	c.in.Release()
	return c
}

// finish expects exit 0, and a complete image after the destination's power is cut.
func (c *linkedCopy) finish() {
	c.Helper()
	c.in.Release()
	c.process.Expect(testbed.OK)
	c.destination.Kill()
	c.Same(c.src, c.dst)
}

func (c *linkedCopy) resume(flags ...string) {
	c.Helper()
	c.process = c.Start("resume", flags...)
	c.finish()
}

// side is one of a linkedCopy's two ends.
type side struct {
	link   *testbed.Link
	server *testbed.Server
	image  string
	// payload is the way that the disk's data goes.
	payload testbed.Direction
}

var sideNames = []string{"source", "destination"}

func (c *linkedCopy) side(name string) side {
	if name == "source" {
		return side{c.in, c.source, c.src, testbed.ToClient}
	}
	return side{c.out, c.destination, c.dst, testbed.ToServer}
}

// confirmedIsRight checks what the journal has confirmed against the images.
func confirmedIsRight(b *testbed.Bed, src, dst string) testbed.Status {
	b.Helper()
	status := b.Status()
	b.SameIn(src, dst, status.Confirmed...)
	var total int64
	for _, r := range status.Confirmed {
		total += r[1]
	}
	if total != status.ConfirmedBytes {
		b.Errorf("the map has %d bytes, and confirmed_bytes is %d", total, status.ConfirmedBytes)
	}
	return status
}

func allZero(data []byte) bool { return bytes.Equal(data, make([]byte, len(data))) }
