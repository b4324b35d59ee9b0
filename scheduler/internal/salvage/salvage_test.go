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

// readBlock reads the first block of a disk that fails in one span, and returns what was given up.
func readBlock(bad journal.Span) ([]table.BadRange, error) {
	now, work, random := &turn.Turn{Now: time.Unix(1, 0)}, new(table.Table), rand.New(rand.NewPCG(1, 0))
	l := link.New(transport.Source, now, random)
	l.Check(link.Expected{})
	l.Info.MinBlock = 1
	s := Salvage{Config: Config{Turn: now, Table: work, Link: &l, Job: &journal.Job{Length: 1 << 30}, Random: random, Narrow: true}}
	slot := work.Open(table.Block, transport.Source)
	work.Enqueue(slot, transport.Read, journal.Span{End: 1 << 20})
	for !slot.Idle() && now.Halting == nil {
		now.Now = now.Now.Add(turn.Idle)
		s.Probe()
		var issued []uint64
		work.Issue(transport.Source, false, func(*table.Request) int64 { return math.MaxInt64 }, func(r *table.Request) { issued = append(issued, r.Tag) })
		for _, tag := range issued {
			r, err := work.Answered(tag), error(nil)
			if r.Bytes.Overlaps(bad) {
				r.Errno, err = syscall.EIO, syscall.EIO
				l.Trouble(err)
			} else {
				s.Succeeded(r.Bytes)
			}
			switch {
			case r.Slot != slot:
				s.Probed(err)
			case err != nil:
				s.Suspect(r)
			default:
				work.Retire(r)
			}
		}
	}
	return slot.Bad, now.Halting
}

func TestAnUnreadableAreaIsNarrowedToItsPages(t *testing.T) {
	bad, err := readBlock(journal.Span{Start: 70_000, End: 140_000})
	if want := (table.BadRange{Bytes: journal.Span{Start: 17 << 12, End: 35 << 12}, Errno: syscall.EIO}); err != nil || !slices.Equal(Merge(bad), []table.BadRange{want}) {
		t.Errorf("%v, %v", bad, err)
	}
}

func TestASideOnWhichEverythingFailsHasNoBadRanges(t *testing.T) {
	if bad, err := readBlock(journal.Span{End: 1 << 30}); len(bad) > 0 || !errors.Is(err, turn.ErrUnfinished) {
		t.Errorf("%v, %v", bad, err)
	}
}
