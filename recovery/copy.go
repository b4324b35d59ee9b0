package recovery

import (
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// plan returns a plan for some blocks, with what the job's state says of the destination.
func (s *Session) plan(mode scheduler.Mode, state *journal.State, blocks journal.RangeMap[bool]) scheduler.Plan {
	// A pipe needs its zeroes, and a file that is replaced keeps no old bytes.
	medium := s.loop.Info(dst).Medium
	keeps := medium != transport.Stream && (medium != transport.File || s.job.Ranged)
	plan := scheduler.Plan{
		Mode: mode, Sides: bothByWitnesses, Blocks: blocks,
		Blank: s.job.Pass == 1 && (s.blank || keeps && s.config.Tuning.DestinationIsZero && !state.Course.Used),
	}
	// Within a first pass, a late write has the same data as its replay, unless part
	// of its block was unreadable, it cleared the block, or a source file changes.
	mayDiffer := state.Bad.Len() > 0 || state.Course.Cleared || state.Course.Stamps[src] != journal.Stamp{} && medium == transport.Export
	if state.Summary.Unsettled && (mode == scheduler.Serve || s.job.Pass > 1 || mayDiffer) {
		plan.Hold = min(s.config.Tuning.Timeout, scheduler.LateWriteGrace)
	}
	return plan
}

// owed returns the blocks that the pass has yet to confirm.
func (s *Session) owed(state *journal.State) journal.RangeMap[bool] {
	return s.blocks(state, func(mark journal.Mark) bool { return !state.Confirmed(mark) })
}

// blocks returns those whose mark is wanted.
func (s *Session) blocks(state *journal.State, wanted func(journal.Mark) bool) (chosen journal.RangeMap[bool]) {
	pos, untouched := int64(0), wanted(journal.Mark{})
	add := func(end int64, want bool) {
		if want && end > pos {
			chosen.Append(journal.Span{Start: pos, End: end}, true)
		}
		pos = end
	}
	for blocks, mark := range state.Marks.All() {
		add(blocks.Start, untouched)
		add(blocks.End, wanted(mark))
	}
	add(s.job.Blocks().End, untouched)
	return chosen
}

// copyPass finishes the present pass, on disks that have been checked.
func (s *Session) copyPass() error {
	began := s.config.Now()
	if s.job.Bitmap != "" {
		if err := s.survey(); err != nil {
			return err
		}
	}
	if err := s.useChanges(); err != nil {
		return err
	}
	if err := s.vouchForCopy(); err != nil {
		return err
	}
	if err := s.copyVouched(); err != nil {
		return err
	}
	if s.job.Unbounded {
		s.job.Length, s.job.Unbounded = s.store.State().Job.Length, false
		if offset := s.job.Disks[src].Offset; offset > 0 && s.job.Length == 0 {
			return refuse("the source has nothing from offset %d on", offset)
		}
		if used, end := s.store.State().Course.Lists.Used, s.job.Disks[src].Offset+s.job.Length; used.End > end {
			return differs("the source ended after %d bytes, but entry or line %d of the --used list reaches to byte %d: "+
				"the source was cut short, or the list is of another disk, so do not use the copy", end, used.Line, used.End)
		}
		if err := s.resize(s.job.Disks[dst].Offset + s.job.Length); err != nil {
			return err
		}
		if err := s.fit(s.store.State().Course.Lists, scheduler.ErrDiffers); err != nil {
			return err
		}
		if warning := s.emptied(); warning != nil {
			if err := s.loop.Append(warning...); err != nil {
				return err
			}
		}
	}
	if err := s.finishHash(); err != nil {
		return err
	}
	if err := s.seal(!s.decision.Verifies()); err != nil {
		return err
	}
	s.sealed = true
	copied := s.steer(func(c *journal.Course) { c.EndPass(s.config.Now()) })
	return s.loop.Append(copied, journal.Event{Kind: journal.Prune}, s.note("complete", "completed pass %d in %s", s.job.Pass, s.config.Now().Sub(began).Round(time.Millisecond)))
}

// copyOwed goes over the disk, which takes several stretches only with a very long list of changes.
func (s *Session) copyOwed() error {
	for from, all := int64(0), s.job.Blocks().End; ; {
		end, err := s.keepUnlisted(from)
		if err != nil {
			return err
		}
		state := s.store.State()
		blocks := s.owed(state)
		blocks.Clear(journal.Span{Start: end, End: all})
		if err := s.runCopy(blocks, state); err != nil || end == all {
			return err
		}
		from = end
	}
}

func (s *Session) runCopy(blocks journal.RangeMap[bool], state *journal.State) error {
	if state.Course.Stamps[dst] != s.openStamp() { // an earlier plan has closed it
		if err := s.loop.Append(s.steer(func(c *journal.Course) { c.Stamps[dst] = s.openStamp() })); err != nil {
			return err
		}
	}
	plan := s.plan(scheduler.Copy, state, blocks)
	plan.Adopts, plan.Hashes = s.adopts(state), s.hashesAsItCopies(state)
	return s.run(plan)
}

// adopts reports whether blocks of an older copy are left to be looked at.
func (s *Session) adopts(state *journal.State) bool {
	return state.Course.Adopts && !s.blank && state.Marks.Total() < s.job.Blocks().End
}
