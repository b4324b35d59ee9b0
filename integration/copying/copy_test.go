package copying

import (
	"bytes"
	"fmt"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

// keepsTheRest copies, and checks that nothing beyond the source's size changed.
func keepsTheRest(b *testbed.Bed, src, dst, source, destination string) {
	b.Helper()
	size := b.Size(src)
	beyond := b.Peek(dst, size, b.Size(dst))
	b.CopyAndCompare(src, dst, source, destination)
	if !bytes.Equal(b.Peek(dst, size, b.Size(dst)), beyond) {
		b.Errorf("bytes beyond %d changed", size)
	}
}

func TestAnySizeIsCopiedAndNothingBeyondIt(t *testing.T) {
	t.Parallel()
	for _, size := range []int64{0, 1, 4097, MiB - 1, MiB, 2*MiB + 1} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			testbed.Engines(t, func(b *testbed.Bed) {
				src, dst := b.Mixed(size), b.Dense(3*MiB)
				keepsTheRest(b, src, dst, b.Source(src).URI, b.Export(dst).URI)
				if s := b.Status(); s.State != "complete" || s.SizeBytes != size || s.ConfirmedBytes != size {
					b.Errorf("status: %+v", s)
				}
			})
		})
	}
}

func TestAFileIsCreatedOrReplacedAtTheSourcesSize(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		b.Journal = ""
		for _, size := range []int64{0, 2*MiB + 333} {
			src := b.Mixed(size)
			for _, dst := range []string{b.Path(".img"), b.Dense(MiB), b.Dense(4 * MiB)} {
				b.CopyAndCompare(src, dst, src, dst)
				if b.Size(dst) != size {
					b.Errorf("the file has %d bytes, want %d", b.Size(dst), size)
				}
			}
		}
	})
}

func TestUnequalBlockSizesAreBothObeyed(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		size                int64
		source, destination fixture.Exporter
	}{
		"coarse source":            {3*MiB + 64*KiB, fixture.ViaNbdkit(testbed.BlockPolicy(64*KiB, 128*KiB)...), fixture.ViaNbdkit(testbed.BlockPolicy(512, 32*KiB)...)},
		"coarse destination":       {3*MiB + 512, fixture.ViaNbdkit(testbed.BlockPolicy(512, 12*KiB)...), fixture.ViaNbdkit(testbed.BlockPolicy(64*KiB, 192*KiB)...)},
		"tail inside a block":      {3*MiB + 333, fixture.ViaFile, fixture.ViaNbdkit(testbed.BlockPolicy(4*KiB, 4*MiB)...)},
		"tail inside a 4Kn sector": {3*MiB + 333, fixture.ViaNbdkit(), func(b *testbed.Bed, image string) string { return b.Loop(image, "--sector-size=4096") }},
	} {
		t.Run(name, func(t *testing.T) {
			testbed.Engines(t, func(b *testbed.Bed) {
				src, dst := b.Mixed(c.size), b.Dense(4*MiB)
				keepsTheRest(b, src, dst, c.source(b, src), c.destination(b, dst))
			})
		})
	}
}
