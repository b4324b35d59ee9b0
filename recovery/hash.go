package recovery

import (
	"errors"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// hashesAsItCopies reports whether a copy will read all of the source's data anyway.
func (s *Session) hashesAsItCopies(state *journal.State) bool {
	spared := s.loop.Info(src).CanSum && (s.job.Pass > 1 || s.adopts(state))
	return state.Course.Hash.Owed() && state.Course.Lists.Changed.ID == 0 && !spared
}

// finishHash reads what the blkhash has not had from the copy. All is confirmed, so either disk will do.
func (s *Session) finishHash() error {
	// A plan takes back what it has read if a server breaks the protocol.
	for state := s.store.State(); state.Course.Hash.Owed(); state = s.store.State() {
		if err := s.hash(state); err != nil {
			return err
		}
	}
	return nil
}

func (s *Session) hash(state *journal.State) error {
	plan := scheduler.Plan{Mode: scheduler.Hash}
	plan.Blocks.Set(journal.Span{Start: min(state.Course.Hash.Next, s.job.Blocks().End), End: s.job.Blocks().End}, true)
	from, to := s.loop.Info(src), s.loop.Info(dst)
	local := (to.Medium == transport.File || to.Medium == transport.Device) && !to.CanSum
	switch readable := to.Medium != transport.Stream && to.Medium != transport.Null; {
	case plan.Blocks.Len() == 0:
	case readable && (local || !s.decision.needs(src) || from.Medium == transport.Stream || state.Bad.Len() > 0 || state.Course.AllowChanges):
		plan.Sides[dst] = scheduler.ByWitnesses
	case from.Medium == transport.Stream:
		return errors.New("the blkhash lacks a part of the source, which is a pipe and cannot be read again")
	default:
		plan.Sides[src] = scheduler.ByWitnesses
	}
	return s.run(plan)
}

// digest makes the hash of a copy that is finished.
func (s *Session) digest() error {
	if len(s.store.State().DamagedRanges()) > 0 {
		return nil // the verification that came before has the result
	}
	var sides [2]scheduler.Scrutiny
	for side := range sides {
		if s.decision.needs(transport.Side(side)) {
			sides[side] = scheduler.ByWitnesses
		}
	}
	if err := s.prepare(sides, false); err != nil {
		return err
	}
	if err := s.recallDestination(); err != nil {
		return err
	}
	s.announce()
	return s.finishHash()
}
