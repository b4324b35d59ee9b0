package salvage

import (
	"errors"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/table"
)

// rounds order the work on a failing disk, which may not last: first all that reads
// easily, skipping ever further at each failure; then what was skipped; and only
// then the search of the blocks that failed.
type rounds struct {
	round           round
	skipped, failed journal.RangeMap[bool]
	stride          int64 // blocks to skip at the next failure
	lastFailed      int64
	struck          bool // a block has failed in this plan
}

type round uint8

const (
	skipping round = iota
	sweeping
	searching
)

const maxStride = 1024

// Begin leaves until last the blocks that an earlier process could not read.
func (s *Salvage) Begin() {
	if s.Ledger == nil {
		return
	}
	for bytes := range s.Ledger.State.Bad.All() { //nolint:errcheck // the values are the disk's errors
		s.postpone(&s.failed, s.Job.BlockAt(bytes.Start), s.Job.BlockAt(bytes.End-1)+1)
	}
}

func (s *Salvage) postpone(list *journal.RangeMap[bool], start, end int64) {
	for run, ok := s.Ledger.Owed(start); ok && run.Start < end; run, ok = s.Ledger.Owed(start) {
		run.End = min(run.End, end)
		s.Ledger.Postpone(run)
		list.Set(run, true)
	}
}

func (s *Salvage) postpones(slot *table.Slot) bool {
	return s.Ledger != nil && s.round < searching && slot.Task == table.Block
}

// Wary reports whether reads are likely to fail, so that each should be one request and one try.
func (s *Salvage) Wary() bool { return s.stride > 0 || s.round > skipping }

// Failed takes a block in flight whose slot was Postponed.
func (s *Salvage) Failed(n int64) {
	s.Ledger.SetAside(n)
	s.failed.Set(block.One(n), true)
	if run, ok := s.Ledger.Owed(n); ok && s.round == skipping {
		s.postpone(&s.skipped, run.Start, run.Start+s.stride)
	}
	s.stride, s.lastFailed, s.struck = min(max(2*s.stride, 1), maxStride), max(s.lastFailed, n), true
}

// Read notes a block that was read whole.
func (s *Salvage) Read(n int64) {
	if n > s.lastFailed {
		s.stride = 0
	}
}

// Pending reports whether any blocks wait for a later round.
func (s *Salvage) Pending() bool { return s.skipped.Len()+s.failed.Len() > 0 }

// NextRound begins one, if all that came before is safe.
func (s *Salvage) NextRound() {
	if !s.Pending() || s.Ledger.Busy() || !s.Ledger.Settled() {
		return
	}
	list := &s.skipped
	if s.round = sweeping; list.Len() == 0 {
		s.round, list = searching, &s.failed
	}
	// A helper whose own source is away may go on answering from its cache, and so seem alive.
	if s.round == searching && s.struck && s.Link.OwnsServer() {
		s.Link.Renew(errors.New("starting the command again, before its failing reads are taken for damage"))
	}
	for blocks := range list.All() {
		s.Ledger.Retake(blocks)
	}
	*list = journal.RangeMap[bool]{}
}
