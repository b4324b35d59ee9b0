package faults

import (
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

// neighbours each make a disk that shares an address with image, which is or becomes a copy of src.
var neighbours = map[string]func(b *testbed.Bed, src, image string) string{
	"stranger":      func(b *testbed.Bed, _, image string) string { return b.Dense(b.Size(image)) },
	"blank disk":    func(b *testbed.Bed, _, image string) string { return b.Blank(b.Size(image)) },
	"clone":         func(b *testbed.Bed, _, image string) string { return b.Clone(image) },
	"finished copy": func(b *testbed.Bed, src, _ string) string { return b.Clone(src) },
}

// slow makes a server's requests overlap, so that every connection that has joined gets some.
var slow = []string{"--filter=delay", "rdelay=20ms", "wdelay=20ms"}

func TestANewJobWritesToOneDiskBehindABalancer(t *testing.T) {
	t.Parallel()
	for kind, forge := range neighbours {
		testbed.Case(t, kind, func(b *testbed.Bed) {
			src, dst := b.Dense(16*MiB), b.Blank(16*MiB)
			other := forge(b, src, dst)
			unchanged := b.Watch(other)
			b.Run(testbed.OK, "run", "-C4", "--checkpoint=20ms", src, b.Balancer(b.Export(dst, slow...), b.Export(other)))
			b.Same(src, dst)
			unchanged()
		})
	}
}

func TestAResumedJobWritesToOneDiskBehindABalancer(t *testing.T) {
	t.Parallel()
	for kind, forge := range neighbours {
		testbed.Case(t, kind, func(b *testbed.Bed) {
			src, dst := b.Dense(16*MiB), b.Blank(16*MiB)
			ours := b.Export(dst, slow...)
			fixture.HeldRun(b, src, ours.URI).Crash()
			other := forge(b, src, dst)
			unchanged := b.Watch(other)
			b.Run(testbed.OK, "resume", "-C4", "--destination", b.Balancer(ours, b.Export(other)))
			b.Same(src, dst)
			unchanged()
		})
	}
}

func TestAJobReadsOneDiskBehindABalancer(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		src, dst := b.Dense(16*MiB), b.Path(".img")
		b.Run(testbed.OK, "run", "-C4", b.Balancer(b.Source(src, slow...), b.Source(b.Dense(16*MiB))), dst)
		b.Same(src, dst)
	})
}
