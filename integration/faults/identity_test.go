package faults

import (
	"bytes"
	"os"
	"testing"

	"nbdcpy/integration/internal/fixture"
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
		for _, name := range fixture.SideNames {
			for _, moment := range []string{"resume", "reconnect"} {
				testbed.Case(t, kind+" "+name+" on "+moment, func(b *testbed.Bed) {
					c := fixture.PlainCopy(b)
					old := b.Clone(c.Dst)
					side := c.Hold().Side(name)
					impostor := forge(b, side.Image)
					unchanged := b.Watch(impostor)
					if moment == "resume" {
						c.Crash()
					}
					// While the old connections last, a further one would only be turned away.
					side.Link.Down()
					side.Link.Redirect(b.Export(impostor))
					side.Link.Up()
					if c.In.Release(); moment == "resume" {
						c.Process = b.Start("resume")
					}
					c.Process.Expect(testbed.Differs).Says(name)
					unchanged()
					b.Tool("qemu-io", "-f", "raw", "-c", "flush", c.DstServer.URI)
					onlyPagesOf(b, c.Dst, c.Src, old)

					side.Link.Redirect(side.Server)
					c.Resume()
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
	fixture.HeldRun(b, src, dst).Crash()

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
	c := fixture.Halfway(b).Crash()
	b.Run(testbed.Differs, "resume", "--source", b.Source(b.Dense(c.Bytes)).URI)
	if uri := b.Status().Source.URI; uri != c.In.URI {
		t.Errorf("the refused source %s was remembered", uri)
	}
	c.SrcServer.Kill()
	c.DstServer.Kill()
	c.SrcServer, c.DstServer = b.Source(c.Src), b.Volatile(c.Dst)
	c.Resume("--source", c.SrcServer.URI, "--destination", c.DstServer.URI)
	if s := b.Status(); s.Source.URI != c.SrcServer.URI || s.Destination.URI != c.DstServer.URI {
		t.Errorf("status: %+v", s)
	}
}
