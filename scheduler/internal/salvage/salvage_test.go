package salvage

import (
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/link"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

// readBlock reads the first block of a disk that fails in some spans, and returns what was
// given up and how many reads failed.
func readBlock(depth int, bad ...journal.Span) (_ []table.BadRange, failures int, _ error) {
	now, work, random := &turn.Turn{Now: time.Unix(1, 0)}, new(table.Table), rand.New(rand.NewPCG(1, 0))
	l := link.New(transport.Source, now, random)
	l.Check(link.Expected{})
	l.Info.MinBlock = 1
	s := Salvage{Config: Config{Turn: now, Table: work, Link: &l, Job: &journal.Job{Length: 1 << 30, BlockSize: 1 << 20}, Random: random, Narrow: true, Depth: depth}}
	slot := work.Open(table.Block, transport.Source)
	work.Enqueue(slot, transport.Read, journal.Span{End: 1 << 20})
	for !slot.Idle() && now.Halting == nil {
		now.Now = now.Now.Add(turn.Idle)
		s.Probe()
		var issued []uint64
		work.Issue(transport.Source, false, func(*table.Request) int64 { return math.MaxInt64 }, func(r *table.Request) { issued = append(issued, r.Tag) })
		for _, tag := range issued {
			r, err := work.Answered(tag), error(nil)
			if slices.ContainsFunc(bad, r.Bytes.Overlaps) {
				r.Errno, r.Refusals, err, failures = syscall.EIO, r.Refusals+1, syscall.EIO, failures+1
				l.Trouble(err)
			} else {
				s.Succeeded(r.Bytes)
			}
			switch {
			case r.Slot != slot:
				s.Probed(err)
			case err != nil:
				s.Suspect(r)
			case !s.Continues(r):
				work.Retire(r)
			}
		}
	}
	return slot.Bad, failures, now.Halting
}

func TestAnUnreadableAreaIsNarrowedToItsPages(t *testing.T) {
	bad, _, err := readBlock(0, journal.Span{Start: 70_000, End: 140_000})
	if want := (table.BadRange{Bytes: journal.Span{Start: 17 << 12, End: 35 << 12}, Errno: syscall.EIO}); err != nil || !slices.Equal(Merge(bad), []table.BadRange{want}) {
		t.Errorf("%v, %v", bad, err)
	}
}

func TestASideOnWhichEverythingFailsHasNoBadRanges(t *testing.T) {
	if bad, _, err := readBlock(0, journal.Span{End: 1 << 30}); len(bad) > 0 || !errors.Is(err, turn.ErrUnfinished) {
		t.Errorf("%v, %v", bad, err)
	}
}

func TestADeadBlockCostsFewReadsAndEachDepthFindsSmallerIslands(t *testing.T) {
	const page = 4 << 10
	dead := []journal.Span{{End: 16 * page}, {Start: 32 * page, End: 50 * page}, {Start: 51 * page, End: 256 * page}}
	for depth, want := range []struct {
		pages    int64
		failures int
	}{{256, 6}, {240, 100}, {239, 400}} {
		bad, failures, err := readBlock(depth, dead...)
		var pages int64
		for _, b := range bad {
			pages += b.Bytes.Len() / page
		}
		if err != nil || pages != want.pages || failures > want.failures {
			t.Errorf("depth %d: %d pages given up after %d failures: %v", depth, pages, failures, err)
		}
	}
}

func TestNoUnreadableByteIsEverTakenForRead(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 0))
	for range 200 {
		var dead []journal.Span
		for range 1 + random.IntN(4) {
			start := random.Int64N(1 << 20)
			dead = append(dead, journal.Span{Start: start, End: min(start+1+random.Int64N(1<<random.IntN(20)), 1<<20)})
		}
		bad, _, _ := readBlock(random.IntN(MaxDepth+1), dead...)
		bad = Merge(bad)
		for _, d := range dead {
			if !slices.ContainsFunc(bad, func(b table.BadRange) bool { return b.Bytes.Start <= d.Start && d.End <= b.Bytes.End }) {
				t.Fatalf("%v is unreadable, and only %v is given up", d, bad)
			}
		}
	}
}
