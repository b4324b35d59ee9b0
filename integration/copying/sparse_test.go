package copying

import (
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestALongHoleReplacesOldDataOnNBDServer(t *testing.T) {
	b := testbed.Parallel(t)
	const size = 256 * MiB
	src, dst := b.Blank(size), b.Blank(size)
	// Zeroes grow longer as they are answered. The data lets the first be answered
	// before the second hole is reached.
	b.Poke(src, 64*MiB, b.Noise(64*MiB))
	for at := int64(0); at < size; at += 8 * MiB {
		b.Poke(dst, at, []byte("old"))
	}
	b.CopyAndCompare(src, dst, "--requests=1", src, b.NBDServer(dst).URI)
}

func TestATerabyteOfHolesIsNeitherReadNorAllocated(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		src, middle, dst := b.Sparse(TiB, 5), b.Blank(TiB), b.Path(".img")
		link := b.Link(b.Export(middle), testbed.Shape{})
		b.Journal = ""
		b.CopyAndCompare(src, middle, src, link.URI)
		b.CopyAndCompare(src, dst, link.URI, dst)
		if moved := link.Carried(testbed.ToServer) + link.Carried(testbed.ToClient); moved > 12*MiB {
			b.Errorf("%d bytes crossed the link for twice 5 MiB of data", moved)
		}
		if b.Allocated(middle) > 6*MiB || b.Allocated(dst) > 6*MiB {
			b.Errorf("the copies take %d and %d bytes", b.Allocated(middle), b.Allocated(dst))
		}
	})
}

func TestZeroesThatWereReadAreNotSent(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(8*MiB), b.Dense(8*MiB)
	b.Poke(src, 300*KiB, make([]byte, 7*MiB))
	link := b.Link(b.Export(dst), testbed.Shape{})
	b.CopyAndCompare(src, dst, b.Source(src).URI, link.URI)
	if sent := link.Carried(testbed.ToServer); sent > MiB+64*KiB {
		t.Errorf("sent %d bytes for 1 MiB of data", sent)
	}
}
