package recovery

import (
	"cmp"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

var bothByWitnesses = [2]scheduler.Scrutiny{scheduler.ByWitnesses, scheduler.ByWitnesses}

// moved reports whether a side has an address that the journal has yet to take.
func (s *Session) moved(side transport.Side) bool {
	return s.job.Disks[side].Name != s.store.State().Job.Disks[side].Name
}

// reach checks the disks of a pass that is to go on.
func (s *Session) reach() error {
	state, sides := s.store.State(), bothByWitnesses
	was := state.Course.Stamps[src]
	watched, theirs := was != journal.Stamp{}, state.HasClientWrites() || s.keepsDamage(state)
	switch {
	case !s.decision.Uses[src], s.decision.Serves() && !s.moved(src) && (theirs || !watched):
		// What is copied is served whether or not the source can be reached, but a
		// new address is not recorded unchecked.
		sides[src], s.job.Disks[src] = scheduler.Unused, state.Job.Disks[src]
	case watched && !s.moved(src):
		sides[src] = scheduler.AnyDisk // its stamp comes first
	}
	if err := s.prepare(sides, true); err != nil {
		return err
	}
	// The audit may have found damage that the decision did not know of.
	if state = s.store.State(); len(state.DamagedRanges()) > 0 && !s.keepsDamage(state) && (theirs || sides[src] == scheduler.Unused && state.Finished()) {
		return differs("%d bytes of the destination are in blocks that differ from what was copied", total(state.DamagedRanges()))
	}
	stamp := was
	if sides[src] != scheduler.Unused {
		stamp = s.sourceStamp()
		// Without a stamp to go by, a file is trusted if it is older than the job.
		changed := stamp != journal.Stamp{} && !s.job.Unchanged(was, stamp) && (watched || stamp.Modified > s.job.Created.UnixNano())
		switch {
		case changed && theirs && stamp.SameFile(was):
			stamp = was // the plan will notice
		case changed && !theirs:
			return s.recheck(state)
		case sides[src] == scheduler.AnyDisk:
			if err := s.run(scheduler.Plan{Sides: [2]scheduler.Scrutiny{src: scheduler.ByWitnesses}, Recheck: true}); err != nil {
				return err
			}
		}
	}
	var inflight int64
	for bytes := range state.Inflight() {
		inflight += bytes.Len()
	}
	events := onDamage(state, journal.Claim)
	if s.keepsDamage(state) {
		events = append(onDamage(state, journal.Own), s.note("warning", "keeping %d bytes in damaged blocks as they are", total(state.DamagedRanges())))
	}
	return s.enter(journal.Lists{}, func(c *journal.Course) { c.Stamps[src] = stamp }, append(events,
		s.note("started", "resumed pass %d with %d of %d bytes confirmed and %d to replay", s.job.Pass, state.ConfirmedBytes(), s.job.Length, inflight))...)
}

func (s *Session) keepsDamage(state *journal.State) bool {
	return s.decision.request.KeepDamaged && s.decision.Serves() && len(state.DamagedRanges()) > 0
}

// recheck turns the resumption of a pass whose source file has changed into a new pass.
func (s *Session) recheck(state *journal.State) error {
	if err := s.refuseShrunk(); err != nil {
		return err
	}
	if state.Course.Stage == journal.Copied {
		// Only a repair was left undone. Nobody has asked for the copy to be replaced.
		return cmp.Or(s.loop.Append(s.steer(func(c *journal.Course) { c.Stage = journal.Stale })),
			differs("the source file has changed since it was copied, so it cannot finish the repair; sync copies its present content"))
	}
	if err := s.loop.Append(s.note("warning", sourceChanged)); err != nil {
		return err
	}
	return s.beginPass("")
}

func (s *Session) refuseShrunk() error {
	was, is := s.job.Disks[src].Size, s.loop.Info(src).Size
	if is >= was {
		return nil
	}
	return differs("the source is not this job's disk: it has %d bytes, and had %d; if it has shrunk on purpose, sync --restart SRC DST makes a new job that keeps what is right", is, was)
}

// sourceStamp is zero for a file that also holds the destination, because the
// job's own writes move it.
func (s *Session) sourceStamp() journal.Stamp {
	if s.oneDisk() {
		return journal.Stamp{}
	}
	return journal.Stamp(s.loop.Info(src).Stamp)
}

// onDamage returns an event of a kind for each run of blocks that a verification
// found to differ.
func onDamage(state *journal.State, kind journal.Kind) []journal.Event {
	var events []journal.Event
	for blocks, verdict := range state.Verdicts.All() {
		if verdict != journal.Sound {
			events = append(events, journal.Event{Kind: kind, Span: blocks})
		}
	}
	return events
}
