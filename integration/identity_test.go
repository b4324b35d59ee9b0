package integration

import (
	"bytes"
	"os"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

// impostors each make a disk that must not pass for image.
var impostors = map[string]func(b *testbed.Bed, image string) string{
	"swapped": func(b *testbed.Bed, image string) string { return b.Dense(b.Size(image)) },
	"wiped":   func(b *testbed.Bed, image string) string { return b.Blank(b.Size(image)) },
	"resized": func(b *testbed.Bed, image string) string {
		grown := b.Clone(image)
		b.Must(os.Truncate(grown, b.Size(image)+MiB))
		return grown
	},
}

func TestAnotherDiskBehindTheAddressIsRefusedBeforeAnyWrite(t *testing.T) {
	t.Parallel()
	for kind, forge := range impostors {
		for _, name := range sideNames {
			for _, moment := range []string{"resume", "reconnect"} {
				testbed.Case(t, kind+" "+name+" on "+moment, func(b *testbed.Bed) {
					c := plainCopy(b)
					old := b.Clone(c.dst)
					side := c.hold().side(name)
					impostor := forge(b, side.image)
					unchanged := b.Watch(impostor)
					side.link.Redirect(b.Export(impostor))
					if moment == "resume" {
						c.crash().process = b.Start("resume")
					} else {
						side.link.Cut()
						c.in.Release()
					}
					c.process.Expect(testbed.Differs).Says(name)
					unchanged()
					b.Tool("qemu-io", "-f", "raw", "-c", "flush", c.destination.URI)
					onlyPagesOf(b, c.dst, c.src, old)

					side.link.Redirect(side.server)
					c.resume()
				})
			}
		}
	}
}

// onlyPagesOf checks that each page of image comes from one of two others.
func onlyPagesOf(b *testbed.Bed, image, first, second string) {
	b.Helper()
	size := b.Size(image)
	got, one, other := b.Peek(image, 0, size), b.Peek(first, 0, size), b.Peek(second, 0, size)
	for at := int64(0); at < size; at += 4 * KiB {
		if page := got[at : at+4*KiB]; !bytes.HasPrefix(one[at:], page) && !bytes.HasPrefix(other[at:], page) {
			b.Fatalf("the page at %d is from another disk", at)
		}
	}
}

func TestAReplacedOrDeletedFileIsRefused(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst, aside := b.Dense(8*MiB), b.Path(".img"), b.Path(".img")
	link := b.Link(b.Source(src), testbed.Shape{})
	link.HoldAfter(testbed.ToClient, 6*MiB)
	p := b.Start("run", "--checkpoint=20ms", link.URI, dst)
	b.AwaitConfirmed(p, MiB)
	p.Kill()
	link.Release()

	b.Must(os.Rename(dst, aside))
	b.Run(testbed.Differs, "resume").Says("destination")
	if testbed.Exists(dst) {
		t.Error("the file was made anew")
	}
	b.Must(os.Rename(b.Dense(8*MiB), dst))
	unchanged := b.Watch(dst)
	b.Run(testbed.Differs, "resume").Says("destination")
	unchanged()

	b.Run(testbed.OK, "resume", "--destination", aside)
	b.Same(src, aside)
}

func TestResumeFollowsMovedServersAndRemembersOnlyTheRightOnes(t *testing.T) {
	b := testbed.Parallel(t)
	c := halfway(b).crash()
	b.Run(testbed.Differs, "resume", "--source", b.Source(b.Dense(c.size)).URI)
	if uri := b.Status().Source.URI; uri != c.in.URI {
		t.Errorf("the refused source %s was remembered", uri)
	}
	c.source.Kill()
	c.destination.Kill()
	c.source, c.destination = b.Source(c.src), b.Volatile(c.dst)
	c.resume("--source", c.source.URI, "--destination", c.destination.URI)
	if s := b.Status(); s.Source.URI != c.source.URI || s.Destination.URI != c.destination.URI {
		t.Errorf("status: %+v", s)
	}
}
