// Package salvage finds the edges of unreadable areas, and tells them from a side
// on which everything fails.
package salvage

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/link"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/scheduler/internal/turn"
)

// Config is what a Salvage works on.
type Config struct {
	Turn   *turn.Turn
	Table  *table.Table
	Link   *link.Link
	Job    *journal.Job
	Random *rand.Rand // seeded
	// Narrow cuts a failing read down to pages, each tried Retries times more.
	Narrow  bool
	Retries int
}

// Salvage judges one side's suspects: the reads that have used up their retries.
// One is given up as soon as another read succeeds, and probes make sure that
// there are other reads.
type Salvage struct {
	Config
	probes      int       // outstanding
	anyAnswered bool      // in this round of probes
	outage      time.Time // since when whole rounds of probes have failed
	nextRound   time.Time
	lastGood    journal.Span
}

const (
	probesPerRound = 8
	probePause     = 200 * time.Millisecond
	maxOutage      = 3 * time.Second
	// fanOut is how many pieces an unreadable range is narrowed into.
	fanOut = 16
	// MaxBadRanges bounds what a source can make the journal hold.
	MaxBadRanges = 1 << 16
)

// Reset follows a lost generation, whose probes are cancelled.
func (s *Salvage) Reset() { *s = Salvage{Config: s.Config} }

func (s *Salvage) suspects() *[]*table.Request { return &s.Table.Queues[s.Link.Side].Suspects }

// Suspect takes a read that has used up its retries.
func (s *Salvage) Suspect(r *table.Request) { *s.suspects() = append(*s.suspects(), r) }

// Probe starts a round of probes, if there are suspects and it is time.
func (s *Salvage) Probe() {
	if len(*s.suspects()) == 0 || s.probes > 0 || !s.Link.Ready() || !s.Turn.Reached(s.nextRound) {
		return
	}
	for ; s.probes < probesPerRound; s.probes++ {
		start := s.Random.Int64N(s.Job.Length)
		if s.probes == 0 && s.lastGood.Len() > 0 {
			start = s.lastGood.Start
		}
		s.Table.Read(table.Probe, s.Link.Side, journal.Span{Start: start, End: start + 1}, make([]byte, 1))
	}
}

// Probed takes in how a probe ended.
func (s *Salvage) Probed(err error) {
	s.anyAnswered = s.anyAnswered || err == nil
	if s.probes--; s.probes > 0 {
		return
	}
	alive := s.anyAnswered
	if s.anyAnswered = false; alive || len(*s.suspects()) == 0 {
		return
	}
	switch s.outage = cmp.Or(s.outage, s.Turn.Now); {
	case s.Turn.Now.Sub(s.outage) < maxOutage:
		s.nextRound = s.Turn.Now.Add(probePause)
	case s.Link.Optional:
		s.judge(s.giveUp)
	default:
		s.Turn.Halt(turn.Unfinished(fmt.Errorf("every read of the %s fails: %w", s.Link.Side, s.Link.Cause)))
	}
}

// Succeeded takes in a read that proves the side alive, which settles its suspects.
func (s *Salvage) Succeeded(bytes journal.Span) {
	recovered := !s.outage.IsZero()
	s.lastGood, s.outage = bytes, time.Time{}
	s.judge(func(r *table.Request) {
		if recovered {
			r.Tries = 0
			s.Table.Push(r)
		} else if !s.Narrow || !s.narrow(r) {
			s.giveUp(r)
		}
	})
}

func (s *Salvage) judge(verdict func(*table.Request)) {
	for _, r := range slices.Backward(*s.suspects()) {
		verdict(r)
	}
	*s.suspects() = (*s.suspects())[:0]
}

// narrow cuts a failing read into smaller ones, unless it is a single page. Only
// pages are worth retrying: anything larger is narrowed again.
func (s *Salvage) narrow(r *table.Request) bool {
	page := max(s.Link.Info.MinBlock, block.PageSize)
	skew := func() int64 { return (s.Job.Disks[s.Link.Side].Offset + r.Bytes.Start) & (page - 1) }
	if skew()+r.Bytes.Len() <= page {
		return false
	}
	step := max(page, (r.Bytes.Len()/fanOut)&^(page-1))
	if r.Tries = 0; step > page {
		r.Tries = s.Retries
	}
	for step-skew() < r.Bytes.Len() {
		s.Table.Push(s.Table.Cut(r, step-skew()))
	}
	s.Table.Push(r)
	return true
}

func (s *Salvage) giveUp(r *table.Request) {
	r.Slot.Bad = append(r.Slot.Bad, table.BadRange{Bytes: r.Bytes, Errno: r.Errno})
	s.Table.Retire(r)
}

// Merge sorts bad ranges in place, and joins neighbours.
func Merge(bad []table.BadRange) []table.BadRange {
	slices.SortFunc(bad, func(a, b table.BadRange) int { return cmp.Compare(a.Bytes.Start, b.Bytes.Start) })
	merged := bad[:1]
	for _, b := range bad[1:] {
		if last := &merged[len(merged)-1]; last.Bytes.End == b.Bytes.Start {
			last.Bytes.End = b.Bytes.End
		} else {
			merged = append(merged, b)
		}
	}
	return merged
}
