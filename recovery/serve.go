package recovery

import (
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

func (s *Session) serve() error {
	if medium := s.loop.Info(dst).Medium; s.fresh && (s.job.Piped || medium == transport.Null) {
		return refuse("serve needs a source and a destination that can be read at any offset")
	}
	if s.store.State().Course.Kind != journal.Served { // Start was not told
		if err := s.loop.Append(s.steer(func(c *journal.Course) { c.Kind = journal.Served })); err != nil {
			return err
		}
		if err := s.markClients(true, 0); err != nil {
			return err
		}
	}
	state := s.store.State()
	plan := s.plan(scheduler.Serve, state, s.owed(state))
	plan.Lazy = s.decision.request.Lazy
	switch {
	case state.Finished():
		plan.Sides[src] = scheduler.Unused
	case state.Course.AllowChanges && state.Course.Stamps[src] != journal.Stamp{}:
		plan.Sides[src] = scheduler.BySize
	}
	return s.run(plan)
}

// endServing follows a stop, which is a success if all is copied.
func (s *Session) endServing(stop error) error {
	state := s.store.State()
	if s.stopped = true; s.entered && !state.HasClientWrites() && s.connectedTo(dst) {
		_ = s.markClients(false, lastLookWithin) // if it stays, the journal still has the last word
	}
	if state.Finished() && len(state.DamagedRanges()) == 0 {
		return nil
	}
	return stop
}

// markClients tells the destination's host whether clients may have written.
func (s *Session) markClients(clients bool, within time.Duration) error {
	tenure, recorded := s.tenure(clients)
	if tenure.Number = s.store.State().Course.Turn; recorded || s.loop.Info(dst).Custody == nil {
		return nil
	}
	return s.run(scheduler.Plan{Sides: [2]scheduler.Scrutiny{dst: scheduler.AnyDisk}, Chores: []transport.Op{record(tenure)}, Within: within})
}
