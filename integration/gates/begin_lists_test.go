package gates

import (
	"fmt"
	"slices"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

// partitionMap is partclone's map of a file system of 2 MiB, whose second half is free.
const partitionMap = "0x200000 ?\n0 0x100000 +\n0x100000 0x100000 ?\n"

func TestAListThatDoesNotFitIsRefusedThoughTheSourceWasAwayWhenItWasGiven(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.FinishedCopy(b, diskBytes)
	c.In.Down()
	b.Run(testbed.Unfinished, "sync", "--used", b.File(".map", partitionMap), "--give-up-after=1s")
	c.In.Up()
	b.Run(testbed.Refused, "resume", "--give-up-after=never")
	b.Same(c.Src, c.Dst)

	b.Spoil(c.Src, unsampled)
	b.Run(testbed.OK, "sync", "--give-up-after=never")
	b.Same(c.Src, c.Dst)
}

func TestAListOfChangesDoesNotBringInAnUnrelatedSource(t *testing.T) {
	t.Parallel()
	kinds := []testbed.DiskKind{testbed.LocalFile, testbed.FarFile, testbed.StockExport}
	onEach(t, "as the source", kinds, func(s *testbed.Site, kind testbed.DiskKind) {
		_, dst, content := finishedCopy(s, kind, testbed.LocalFile)
		unrelated := s.Disk(kind, s.Noise(diskBytes))
		s.Run(testbed.Differs, "sync", "--changed", s.File(".list", "0 64K\n"), "--source", unrelated.Endpoint)
		dst.Holds(content)
		s.Run(testbed.OK, "resume").Says("complete")
		dst.Holds(content)
	})
}

func TestTwoListsOfWhatIsUsedCountTogether(t *testing.T) {
	b := testbed.Parallel(t)
	s, content := testbed.NewSite(b), b.Noise(diskBytes)
	src, dst := s.Disk(testbed.LocalFile, content), s.Disk(testbed.LocalFile, nil)
	b.Run(testbed.OK, "run", testbed.Between(src, dst, "--used", b.File(".list", "0 2M\n"), "--used", b.File(".list", "1M 2M\n6M 2M\n"))...)
	clear(content[3*MiB : 6*MiB])
	dst.Holds(content)
}

func TestTwoListsOfChangesCountTogether(t *testing.T) {
	s := testbed.NewSite(testbed.Parallel(t))
	src, dst, _ := finishedCopy(s, testbed.LocalFile, testbed.LocalFile)
	var flags []string
	for _, offset := range []int64{MiB + 100*KiB, 5*MiB + 100*KiB} {
		src.Write(offset, s.Noise(4*KiB))
		flags = append(flags, "--changed", s.File(".list", fmt.Sprintln(offset, 4*KiB)))
	}
	s.Run(testbed.OK, "sync", flags...)
	dst.Holds(src.Content())
}

func TestAShortTailBehindAMappedFileSystemIsCopied(t *testing.T) {
	t.Parallel()
	for _, tail := range []int64{512, MiB - 512} {
		testbed.Case(t, fmt.Sprint(tail, " bytes"), func(b *testbed.Bed) {
			s, content := testbed.NewSite(b), b.Noise(2*MiB+tail)
			src, dst := s.Disk(testbed.LocalFile, content), s.Disk(testbed.LocalFile, nil)
			b.Run(testbed.OK, "run", testbed.Between(src, dst, "--used", b.File(".map", partitionMap))...)
			dst.Holds(slices.Concat(content[:MiB], make([]byte, MiB), content[2*MiB:]))
		})
	}
}
