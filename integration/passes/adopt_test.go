package passes

import (
	"fmt"
	"os"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

// olderCopy returns a source, and a copy of it from before a byte in each of some blocks changed.
func olderCopy(b *testbed.Bed, size int64, changed ...int64) (src, dst string) {
	src = b.Dense(size)
	dst = b.Clone(src)
	for _, block := range changed {
		b.Spoil(src, block*MiB+block*5*KiB)
	}
	return src, dst
}

func expectWritten(b *testbed.Bed, want int64) {
	b.Helper()
	if got := b.Status().WrittenBytes; got != want {
		b.Errorf("%d bytes were written, want %d", got, want)
	}
}

func TestSyncOfTwoDisksWritesOnlyThePagesThatDiffer(t *testing.T) {
	for name, via := range map[string]fixture.Exporter{"file": fixture.ViaFile, "export": fixture.ViaNbdkit()} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			src, dst := olderCopy(b, 6*MiB+5, 1, 4)
			b.Run(testbed.OK, "sync", src, via(b, dst))
			b.Same(src, dst)
			expectWritten(b, 8*KiB)
			b.Must(os.Remove(src)) // the job has checksums of what it kept, too
			b.Spoil(dst, 2*MiB)
			b.ExpectDamage([][2]int64{{2 * MiB, MiB}})
		})
	}
}

func TestSyncMendsAFilesSizeWithoutEmptyingIt(t *testing.T) {
	for name, c := range map[string]struct{ size, written int64 }{"short": {2 * MiB, 2 * MiB}, "long": {5 * MiB, 0}, "absent": {-1, 4 * MiB}} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			src, dst := olderCopy(b, 4*MiB)
			if c.size < 0 {
				b.Must(os.Remove(dst))
			} else {
				b.Must(os.Truncate(dst, c.size))
			}
			b.Run(testbed.OK, "sync", "--offload=never", src, dst)
			b.Same(src, dst)
			expectWritten(b, c.written)
		})
	}
}

func TestAnAdoptionThatIsKilledGoesOnOverALostCache(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := olderCopy(b, 48*MiB)
	for at := int64(0); at < 48*MiB; at += MiB + 5*KiB {
		b.Spoil(src, at)
	}
	server := b.Volatile(dst)
	p := b.Start("sync", "--rate=4M", "--checkpoint=200ms", src, server.URI)
	b.AwaitConfirmed(p, 2*MiB)
	p.Kill()
	server.Restart()
	b.Run(testbed.Refused, "sync", src, server.URI).Says("--resume", "sync SRC DST keeps")
	b.Run(testbed.OK, "resume", "--rate=0")
	server.Kill()
	b.Same(src, dst)
}

func TestAnOlderCopyIsFlushedBeforeItCounts(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(3*MiB), b.Dense(3*MiB)
	server := b.Volatile(dst)
	b.Tool("nbdcopy", src, server.URI)
	b.Run(testbed.OK, "sync", src, server.URI)
	expectWritten(b, 0)
	server.Kill()
	b.Same(src, dst)
}

func TestSyncWithResumeMakesAFinishedCopyCurrent(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := olderCopy(b, 3*MiB, 1)
	uri := b.Source(src).URI
	for range 2 {
		b.Run(testbed.OK, "sync", "--resume", uri, dst)
		b.Same(src, dst)
		b.Spoil(src, 7)
	}
}

func TestSyncOfARangeLeavesTheRestAlone(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := olderCopy(b, 5*MiB, 0, 2, 4)
	want := b.Clone(dst)
	b.Poke(want, MiB+3, b.Peek(src, MiB+3, 2*MiB))
	b.Run(testbed.OK, "sync", "--source-offset=1048579", "--destination-offset=1048579", "--length=2M", src, dst)
	b.Same(want, dst)
	expectWritten(b, 4*KiB)
}

func TestAllocatedFillsTheHolesOfAnOlderCopy(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Blank(2*MiB), b.Blank(2*MiB)
	page := b.Noise(4 * KiB)
	b.Poke(src, MiB, page)
	b.Poke(dst, MiB, page)
	b.Run(testbed.OK, "sync", "--allocated", src, dst)
	if b.Same(src, dst); b.Allocated(dst) < 2*MiB {
		t.Errorf("only %d bytes are allocated", b.Allocated(dst))
	}
}

func TestAListSparesReadingAnOlderCopyUnlessSamplesContradictIt(t *testing.T) {
	const blocks = 64
	testbed.Case(t, "true", func(b *testbed.Bed) {
		src, dst := olderCopy(b, blocks*MiB, 9)
		link := b.Link(b.Source(src), testbed.Shape{})
		b.Run(testbed.OK, "sync", "--changed", b.File(".txt", fmt.Sprintln(9*MiB+45*KiB, 1)), link.URI, dst)
		if b.Same(src, dst); link.Carried(testbed.ToClient) > blocks/2*MiB {
			b.Errorf("%d bytes were read", link.Carried(testbed.ToClient))
		}
		b.Run(testbed.OK, "verify").Says("Compared 63")
	})
	testbed.Case(t, "for another copy", func(b *testbed.Bed) {
		src, dst := b.Dense(4*MiB), b.Dense(4*MiB)
		b.Run(testbed.OK, "sync", "--changed", b.File(".txt", "0 4096\n"), src, dst).Says("all of it is compared")
		b.Same(src, dst)
	})
	testbed.Case(t, "for a shorter copy", func(b *testbed.Bed) {
		src, dst := olderCopy(b, 4*MiB)
		b.Must(os.Truncate(dst, 2*MiB+9))
		b.Run(testbed.OK, "sync", "--changed", b.File(".txt", "0 4096\n"), src, dst)
		b.Same(src, dst)
	})
}

func TestWhatTwoDisksLeaveNoMeaningIsRefused(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(MiB), b.Dense(MiB)
	defer b.Watch(dst)()
	for cause, args := range map[string][]string{
		"SRC and DST or no arguments": {"sync", src},
		"cannot be synced":            {"sync", src, "null:"},
		"--destination-is-zero":       {"sync", "--destination-is-zero", src, dst},
		"a job that exists":           {"sync", "--source", src, src, dst},
		"need SRC and DST":            {"sync", "--restart"},
		"same disk":                   {"sync", dst, dst},
		"dirty bitmaps":               {"sync", "--bitmap=b", src, dst},
		"a range needs":               {"verify", "--length=1"},
		"--repair is for a job":       {"verify", "--repair", src, dst},
		"has no job":                  {"verify", "--journal", b.Journal, src, dst},
		"cannot be compared":          {"verify", "-", dst},
	} {
		b.Exec(args...).Expect(testbed.Refused).Says(cause)
	}
}

func TestAListThatLeavesNothingToSampleVouchesForNothing(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(3*MiB), b.Dense(3*MiB)
	b.Run(testbed.OK, "sync", "--changed", b.File(".txt", "0 1\n1M 1\n2M 1\n"), src, dst).Says("all of it is compared")
	b.Same(src, dst)
}

func TestFillBadKeepsWhatAnOlderCopyHas(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := olderCopy(b, 2*MiB, 1)
	readable := b.File(".map", "0x0 +\n0x0 0x180000 +\n0x180000 0x1000 -\n0x181000 0x7f000 +\n")
	b.Run(testbed.OK, "sync", "--fill-bad", b.Source(src, "--filter=ddrescue", "ddrescue-mapfile="+readable).URI, dst).Says("keep what was copied")
	b.Same(src, dst)
}

func TestWhatChangesOutsideTheUsedRangesCountsOnceItIsListed(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst, want := b.Dense(4*MiB), b.Path(".img"), b.Blank(4*MiB)
	used := b.File(".txt", "0 1M\n")
	b.Run(testbed.OK, "run", "--used", used, src, dst)
	b.Run(testbed.OK, "sync", "--changed", b.File(".txt", "1000K 100K\n3M 5000\n"))
	b.Run(testbed.OK, "sync").Says("give sync a new list")
	b.Poke(want, 0, b.Peek(src, 0, 1100*KiB))
	b.Poke(want, 3*MiB, b.Peek(src, 3*MiB, 5000))
	b.Same(want, dst)
	b.Exec("verify", "--used", used, src, b.Clone(src)).Expect(testbed.OK)
}
