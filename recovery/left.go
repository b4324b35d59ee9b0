package recovery

import (
	"errors"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
)

// disturbance says what has happened to the destination since the job left it, or returns "".
func (s *Session) disturbance() string {
	was, is := s.store.State().Course.Stamps[dst], s.loop.Info(dst).Stamp
	switch {
	case s.decision.request.Overtaken != "":
		return "another job has written to the destination"
	case was.ID == "" || is.ID == "" && s.moved(dst):
		return ""
	case was.ID != is.ID:
		return "the destination file has been replaced"
	case was.Modified != 0 && is.Modified != 0 && was.Modified != is.Modified:
		return "something else has written to the destination file"
	}
	return ""
}

// audit holds a destination that has been disturbed against every checksum. What
// differs is copied again if the user has vouched for the disk. Otherwise the job
// goes on only if that check covers all of it, and finds nothing.
func (s *Session) audit() error {
	what, state, vouched := s.disturbance(), s.store.State(), s.decision.request.Vouched && s.decision.Writes
	if what == "" {
		return nil
	}
	overwritten := scheduler.Classify(ErrOverwritten, differs("%s since this job left it", what))
	if !vouched && (!state.Complete() || state.BytesWithSums() < s.job.Length) {
		return overwritten
	}
	events := []journal.Event{s.note("warning", "%s, so it is checked first", what)}
	for blocks, mark := range state.Marks.All() {
		if mark.Content == journal.Cloned { // nothing speaks for it
			events = append(events, journal.Event{Kind: journal.Check, Span: blocks, Verdict: journal.Damaged})
		}
	}
	if err := s.loop.Append(events...); err != nil {
		return err
	}
	plan := s.plan(scheduler.Verify, state, s.blocks(state, func(mark journal.Mark) bool { return mark.Content.HasSum() }))
	plan.Sides = [2]scheduler.Scrutiny{dst: scheduler.AnyDisk}
	if err := s.run(plan); err != nil {
		return err
	}
	if !vouched && len(s.store.State().DamagedRanges()) > 0 {
		return overwritten
	}
	return nil
}

// recall looks at what a finished job has left, where that is a path on this machine.
func (s *Session) recall() error {
	if s.decision.Uses[dst] {
		if err := s.recallDestination(); err != nil {
			return err
		}
	}
	if !s.decision.Uses[src] {
		return nil
	}
	// A source that is gone takes nothing from its copy.
	if s.decision.request.Unsure {
		err := s.run(scheduler.Plan{Sides: [2]scheduler.Scrutiny{src: scheduler.ByWitnesses}, ConnectWithin: s.config.Tuning.Timeout})
		if err == nil || errors.Is(err, scheduler.ErrDiffers) || errors.Is(err, scheduler.ErrStopped) {
			return err
		}
		return s.loop.Append(s.note("warning", "cannot tell whether the source is the one that was copied: %v", err))
	}
	err := s.run(scheduler.Plan{Sides: [2]scheduler.Scrutiny{src: scheduler.AnyDisk}})
	if err == nil && s.sourceStamp() != s.store.State().Course.Stamps[src] {
		return scheduler.Classify(ErrOutdated, differs("the job was complete, but its source file has changed since"))
	}
	return nil
}

func (s *Session) recallDestination() error {
	err := s.run(scheduler.Plan{Sides: [2]scheduler.Scrutiny{dst: scheduler.AnyDisk}})
	switch to := s.loop.Info(dst); {
	case errors.Is(err, scheduler.ErrDiffers), err == nil && to.Missing:
		return scheduler.Classify(ErrGone, differs("the job was complete, but its destination %s no longer exists", s.job.Disks[dst].Name))
	case err != nil:
		return err
	case to.Size < s.job.Disks[dst].Offset+s.job.Length:
		return scheduler.Classify(ErrGone, differs("the job was complete, but its destination has since shrunk to %d bytes", to.Size))
	case s.disturbance() == "":
		return nil
	}
	if err := s.audit(); err != nil {
		return err
	}
	return s.loop.Append(s.stampDestination())
}

// stampDestination returns the event which says that the journal describes the destination as it is now.
func (s *Session) stampDestination() journal.Event {
	return s.steer(func(c *journal.Course) { c.Stamps[dst] = journal.Stamp(s.loop.Info(dst).Stamp) })
}
