package recovery

import (
	"errors"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
)

// vetStamp refuses a destination file that something else has replaced or written
// since the job left it, unless the checksums show that all of it is as it was.
func (s *Session) vetStamp() error {
	what := "been written by something else"
	if s.replaced() {
		what = "been replaced"
	} else if !s.writtenSince() || s.decision.request.Vouched {
		return nil
	}
	if state := s.store.State(); state.Complete() && state.BytesWith(journal.Summed) == s.job.Length {
		if err := s.loop.Append(s.note("warning", "the destination file has %s, so it is checked first", what)); err != nil {
			return err
		}
		plan := s.plan(scheduler.Verify, state, state.Confirmed)
		plan.Sides = [2]scheduler.Scrutiny{dst: scheduler.AnyDisk}
		if err := s.run(plan); err != nil || len(s.store.State().DamagedRanges()) == 0 {
			return err
		}
	}
	return scheduler.Classify(ErrOverwritten, differs("the destination file has %s since this job left it", what))
}

func (s *Session) replaced() bool {
	was := s.store.State().Course.Stamps[dst]
	return was.ID != "" && was.ID != s.loop.Info(dst).Stamp.ID && !s.decision.request.Vouched
}

func (s *Session) writtenSince() bool {
	was, is := s.store.State().Course.Stamps[dst], s.loop.Info(dst).Stamp
	return was.ID == is.ID && was.Modified != 0 && is.Modified != 0 && was.Modified != is.Modified
}

// recall looks at what a finished job has left, without changing the journal.
func (s *Session) recall() error {
	if !s.decision.Uses[dst] {
		return nil
	}
	err := s.run(scheduler.Plan{Sides: [2]scheduler.Scrutiny{dst: scheduler.AnyDisk}})
	to, end := s.loop.Info(dst), s.job.Disks[dst].Offset+s.job.Length
	switch {
	case errors.Is(err, scheduler.ErrDiffers), err == nil && to.Missing:
		return scheduler.Classify(ErrGone, differs("the job was complete, but its destination %s no longer exists", s.job.Disks[dst].Name))
	case err != nil:
		return err
	case to.Size < end:
		return scheduler.Classify(ErrGone, differs("the job was complete, but its destination has since shrunk to %d bytes", to.Size))
	case s.replaced():
		return scheduler.Classify(ErrOverwritten, differs("the job was complete, but its destination file has since been replaced"))
	case s.writtenSince() && s.config.Noted != nil:
		s.config.Noted(*s.note("warning", "the destination file has been written since; verify lists what differs").Note)
	}
	return nil
}
