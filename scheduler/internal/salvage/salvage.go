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
	"nbdcpy/scheduler/internal/ledger"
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
	// Narrow searches a failing read for its readable parts, more closely with each
	// step of Depth. An unreadable page is tried Retries times more.
	Narrow         bool
	Depth, Retries int
	// Ledger is set if failing blocks, and their surroundings, are left until last.
	Ledger *ledger.Ledger
}

// Salvage judges one side's suspects: the reads that have used up their retries.
// One is given up as soon as another read succeeds, and probes make sure that
// there are other reads.
type Salvage struct {
	Config
	probing
	rounds
	refusals
}

type probing struct {
	probes      int       // outstanding
	widely      bool      // the page that was last read has failed as a probe
	anyAnswered bool      // in this round of probes
	outage      time.Time // since when whole rounds of probes have failed
	nextRound   time.Time
	lastGood    journal.Span
}

const (
	probesPerRound = 8
	probePause     = 200 * time.Millisecond
	maxOutage      = 3 * time.Second
	// MaxBadRanges bounds what a source can make the journal hold.
	MaxBadRanges = 1 << 16
)

// Reset follows a lost generation, whose probes are cancelled.
func (s *Salvage) Reset() {
	s.probing = probing{}
	s.countRefusedGeneration()
}

func (s *Salvage) suspects() *[]*table.Request { return &s.Table.Queues[s.Link.Side].Suspects }

// Suspect takes a read that has used up its retries.
func (s *Salvage) Suspect(r *table.Request) { *s.suspects() = append(*s.suspects(), r) }

// Probe starts a round of probes, if there are suspects and it is time.
func (s *Salvage) Probe() {
	if len(*s.suspects()) == 0 || s.probes > 0 || !s.Link.Ready() || !s.Turn.Reached(s.nextRound) {
		return
	}
	// A probe at random may well hit the damage, so the first is of a page that was read.
	s.widely = s.widely || s.lastGood.Len() == 0
	for ; s.probes == 0 || s.widely && s.probes < probesPerRound; s.probes++ {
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
	if !s.widely {
		s.widely = true
		return
	}
	s.outage = cmp.Or(s.outage, s.Turn.Now)
	switch {
	case s.Turn.Now.Sub(s.outage) < maxOutage:
		s.nextRound = s.Turn.Now.Add(probePause)
	case s.Link.Optional:
		s.judge(s.abandon)
	case s.Link.WaitOut(fmt.Errorf("every read fails: %w", s.Link.Cause), false):
	case s.Condemns(s.Link.Cause):
	default:
		s.Turn.Halt(turn.Unfinished(fmt.Errorf("every read of the %s fails: %w", s.Link.Side, s.Link.Cause)))
	}
}

// Succeeded takes in a read that proves the side alive, which settles its suspects.
func (s *Salvage) Succeeded(bytes journal.Span) {
	recovered := !s.outage.IsZero()
	s.lastGood, s.outage, s.widely = bytes, time.Time{}, false
	s.refusals = refusals{streak: s.streak}
	s.judge(func(r *table.Request) {
		switch {
		case recovered:
			r.Tries = 0
			s.Table.Push(r)
		case s.postpones(r.Slot):
			r.Slot.Postponed = true
			s.Table.Withdraw(r, table.Restart)
		case s.Narrow:
			s.searchFailed(r)
		default:
			s.abandon(r)
		}
	})
}

func (s *Salvage) judge(verdict func(*table.Request)) {
	suspects := *s.suspects()
	*s.suspects() = nil // a verdict may cancel a slot, and with it other suspects
	for _, r := range slices.Backward(suspects) {
		if r.Slot.Fate == table.Proceed {
			verdict(r)
		} else {
			s.Table.Retire(r)
		}
	}
}

// abandon gives up all that a request has yet to read.
func (s *Salvage) abandon(r *table.Request) {
	search := cmp.Or(r.Search, &table.Search{})
	for _, bytes := range append(search.Unread, cmp.Or(search.Sampled, r.Bytes)) {
		giveUp(r, bytes)
	}
	s.Table.Retire(r)
}

func giveUp(r *table.Request, bytes journal.Span) {
	r.Slot.Bad = append(r.Slot.Bad, table.BadRange{Bytes: bytes, Errno: r.Errno})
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
