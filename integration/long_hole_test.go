package integration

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
	copyAndCompare(b, src, dst, "--requests=1", src, b.NBDServer(dst).URI)
}
