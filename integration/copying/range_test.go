package copying

import (
	"fmt"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

func rangeFlags(from, to, length int64) []string {
	return []string{fmt.Sprint("--source-offset=", from), fmt.Sprint("--destination-offset=", to), fmt.Sprint("--length=", length)}
}

// spliced returns a copy of dst with a range of src laid over it.
func spliced(b *testbed.Bed, src, dst string, from, to, length int64) string {
	want := b.Clone(dst)
	b.Poke(want, to, b.Peek(src, from, length))
	return want
}

func TestARangeAtAnyAlignmentLeavesItsNeighboursAlone(t *testing.T) {
	t.Parallel()
	for name, export := range map[string]fixture.Exporter{
		"files":         fixture.ViaFile,
		"nbdkit":        fixture.ViaNbdkit(),
		"64 KiB blocks": fixture.ViaNbdkit(testbed.BlockPolicy(64*KiB, 128*KiB)...),
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			const size = 6 * MiB
			src, dst := b.Mixed(size), b.Dense(size)
			source, destination := export(b, src), export(b, dst)
			for _, r := range [][3]int64{
				{1, MiB - 1, 2},
				{size - 4999, 1, 4999},
				{77, 99, 0},
				{b.Rand.Int64N(2 * MiB), b.Rand.Int64N(2 * MiB), 3*MiB + b.Rand.Int64N(MiB)},
			} {
				b.Journal = b.Path(".journal")
				want := spliced(b, src, dst, r[0], r[1], r[2])
				b.CopyAndCompare(want, dst, append(rangeFlags(r[0], r[1], r[2]), "--verify", source, destination)...)
			}
		})
	}
}

func TestAnUnalignedRangeIsResumedSyncedAndRepaired(t *testing.T) {
	b := testbed.Parallel(t)
	const from, to, length = 333, MiB + 5001, 13*MiB + 7
	c := fixture.PlainCopy(b)
	original := b.Clone(c.Dst)
	c.Hold(append(rangeFlags(from, to, length), "-C1")...).Crash()
	b.Run(testbed.OK, "resume")
	for _, at := range []int64{from - 1, from, from + length - 1, from + length} {
		b.Spoil(c.Src, at)
	}
	b.Run(testbed.OK, "sync")
	c.DstServer.Kill()
	want := spliced(b, c.Src, original, from, to, length)
	b.Same(want, c.Dst)
	b.Spoil(c.Dst, to+1)
	c.DstServer.Restart()
	b.Run(testbed.OK, "verify", "--repair")
	b.Same(want, c.Dst)
}

func TestARangePastEitherEndIsRefused(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(2*MiB), b.Dense(2*MiB)
	unchanged, destination := b.Watch(dst), b.Export(dst).URI
	for _, r := range [][3]int64{{2*MiB + 1, 0, 0}, {1, 0, 2 * MiB}, {0, 1, 2 * MiB}, {0, 1<<63 - 1, 1}, {-1, 0, 1}} {
		b.Run(testbed.Refused, "run", append(rangeFlags(r[0], r[1], r[2]), src, destination)...)
	}
	unchanged()
}

func TestNoClobberRefusesADestinationInUse(t *testing.T) {
	b := testbed.Parallel(t)
	src, empty, used := b.Dense(2*MiB), b.Blank(0), b.Blank(2*MiB)
	b.Spoil(used, MiB-1)
	unchanged := b.Watch(empty, used)
	for _, dst := range []string{empty, used, b.Export(used).URI} {
		b.Run(testbed.Refused, "run", "--no-clobber", src, dst).Says("--no-clobber")
	}
	unchanged()
	for _, dst := range []string{b.Path(".img"), b.Export(b.Blank(2 * MiB)).URI} {
		b.Journal = b.Path(".journal")
		b.Run(testbed.OK, "run", "--no-clobber", "--verify", src, dst)
		b.Run(testbed.OK, "run", "--no-clobber", "--resume", src, dst)
	}
}
