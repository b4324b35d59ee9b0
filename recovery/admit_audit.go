package recovery

import (
	"errors"
	"fmt"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// glanceWithin bounds the attempts to reach a disk that the work can do without.
const glanceWithin = 2 * time.Second

// disturbance says what has happened to the destination since the job left it, or returns "".
func (s *Session) disturbance() string {
	course, now := &s.store.State().Course, s.loop.Info(dst)
	was, is := course.Stamps[dst], now.Stamp
	switch later := s.laterJob(now, course.Turn); {
	case s.decision.request.Overtaken != "":
		return "another job has written to the destination"
	case later != "":
		return later + " has written to the destination"
	case was.ID == "" || is.ID == "" && s.moved(dst):
	case was.ID != is.ID:
		return "the destination file has been replaced"
	case rewritten(was, is), course.Unsealed:
		return "something else has written to the destination file"
	}
	return ""
}

func rewritten(was journal.Stamp, is transport.Stamp) bool {
	return was.Modified != 0 && is.Modified != 0 && was.Modified != is.Modified
}

// audit holds a destination that has been disturbed against every checksum. What
// differs is copied again if the user has vouched for the disk. Otherwise the job
// goes on only if that check covers all of it, and finds nothing.
func (s *Session) audit() error {
	what, state, vouched := s.disturbance(), s.store.State(), s.decision.request.Vouched && s.decision.Writes
	if what == "" {
		return nil
	}
	refusal := overwritten("%s since this job left it", what)
	if !vouched && (!state.Complete() || state.BytesWithSums() < s.job.Length) {
		return refusal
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
		return refusal
	}
	return nil
}

// recall admits the disks of a job that has nothing left to do.
func (s *Session) recall() error {
	if err := s.recallDestination(); err != nil || !s.decision.request.Unsure || !s.decision.Uses[src] {
		return err
	}
	_, err := s.glance(src, scheduler.ByWitnesses)
	return err
}

// recallDestination admits a finished copy that is only to be read.
func (s *Session) recallDestination() error {
	reached, err := s.glance(dst, scheduler.AnyDisk)
	if err != nil || !reached {
		return err
	}
	if err := s.hasItsSize(s.loop.Info(dst).Size); err != nil || s.disturbance() == "" {
		return err
	}
	if err := s.audit(); err != nil {
		return err
	}
	return s.reinstate()
}

// glance connects a side unless it has been. It warns of an optional one that cannot be reached: a
// server may be long gone with the copy in good hands, and a source that is gone takes nothing from its copy.
func (s *Session) glance(side transport.Side, scrutiny scheduler.Scrutiny) (reached bool, err error) {
	if s.met[side].reached || !s.decision.Uses[side] {
		return s.met[side].reached, nil
	}
	plan := scheduler.Plan{ConnectWithin: glanceWithin}
	plan.Sides[side] = scrutiny
	err = s.loop.Run(plan)
	switch away := errors.Is(err, scheduler.ErrUnreachable); {
	case side == dst && (absent(err) || err == nil && s.loop.Info(dst).Missing):
		return false, gone("the job was complete, but its destination %s no longer exists", s.job.Disks[dst].Name)
	case side == dst && errors.Is(err, transport.ErrRejected) && s.store.State().Course.Stamps[dst].ID != "" && transport.Address(s.job.Disks[dst].Words).IsCommand():
		return false, gone("the job was complete, but its command no longer opens the copy: %v", err)
	case !away || !s.decision.optional[side]:
		return err == nil, s.classify(err)
	}
	s.decision.Uses[side] = false
	s.warn(uncheckedWarning(side, err))
	return false, nil
}

// uncheckedWarning tells of a check that could not finish.
func uncheckedWarning(side transport.Side, why error) string {
	return fmt.Sprintf("cannot tell whether the %s has changed since the copy: %v", side, why)
}
