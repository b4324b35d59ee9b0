package recovery

import (
	"fmt"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

var bothByWitnesses = [2]scheduler.Scrutiny{scheduler.ByWitnesses, scheduler.ByWitnesses}

// Copy copies whatever the present pass has not confirmed. The engine must have
// the job's Bitmap, if it names one. A complete job needs no connection.
func (s *Session) Copy() error {
	state := s.store.State()
	if !s.fresh && state.Complete() {
		if damaged := state.DamagedRanges(); len(damaged) > 0 {
			return scheduler.Classify(scheduler.ErrDiffers,
				fmt.Errorf("the copy is complete, but verify has since found %d bytes in damaged blocks", total(damaged)))
		}
		return nil
	}
	if err := s.resume(bothByWitnesses); err != nil {
		return s.conclude(err)
	}
	return s.conclude(s.copyPass())
}

// Serve copies while it answers clients, until it is stopped or fails. It
// returns nil if by then all is copied, and all that clients wrote is durable.
func (s *Session) Serve(lazy bool) error {
	defer s.loop.Dismiss()
	err := s.conclude(s.serve(lazy))
	if isStop(err) && s.store.State().Complete() {
		return nil
	}
	return err
}

func (s *Session) serve(lazy bool) error {
	if medium := s.loop.Info(dst).Medium; s.fresh && (s.job.Piped || medium == transport.Null) {
		return refuse("serve needs a source and a destination that can be read at any offset")
	}
	// What is copied is served whether or not the source can be reached, but a
	// new address is not recorded unchecked.
	sides := bothByWitnesses
	if was := s.store.State(); was.Complete() || was.Job.Disks[src].Name == s.job.Disks[src].Name {
		sides[src], s.job.Disks[src] = scheduler.Unused, was.Job.Disks[src]
	}
	err := s.resume(sides)
	if err == nil && s.fresh {
		err = s.store.Fortify()
	}
	if err != nil {
		return err
	}
	state := s.store.State()
	plan := s.plan(scheduler.Serve, state, func(mark journal.Mark) bool { return !state.Confirmed(mark) })
	if plan.Lazy = lazy; state.Complete() {
		plan.Sides[src] = scheduler.Unused
	}
	return s.run(plan)
}

// resume reaches and checks the disks of a job that Start did not just make.
func (s *Session) resume(sides [2]scheduler.Scrutiny) error {
	if s.fresh {
		return nil
	}
	if s.job.Piped {
		return refuse("a copy through a pipe cannot be resumed; start it again")
	}
	if err := s.prepare(sides, true); err != nil {
		return err
	}
	state := s.store.State()
	var inflight int64
	for bytes := range state.Inflight() {
		inflight += bytes.Len()
	}
	return s.begin(append(claimDamage(state), s.note("started", "resumed pass %d with %d of %d bytes confirmed and %d to replay",
		s.job.Pass, state.ConfirmedBytes(), s.job.Length, inflight))...)
}

// claimDamage returns the claims that have blocks copied again which a
// verification found damaged.
func claimDamage(state *journal.State) []journal.Event {
	var claims []journal.Event
	for blocks, verdict := range state.Verdicts.All() {
		if verdict == journal.Damaged {
			claims = append(claims, journal.Event{Kind: journal.Claim, Span: blocks})
		}
	}
	return claims
}

// prepare connects and checks the sides, and for writing locks the destination.
func (s *Session) prepare(sides [2]scheduler.Scrutiny, writing bool) error {
	if !s.job.Prepared {
		// The file may not exist yet, or not have its new size.
		if sides[dst] = scheduler.ByWitnessesAlone; s.store.State().Marks.Len() == 0 {
			sides[dst] = scheduler.AnyDisk
		}
	}
	plan := scheduler.Plan{Sides: sides, Recheck: true, ConnectWithin: s.config.ConnectWithin}
	if err := s.run(plan); err != nil || !writing {
		return err
	}
	if err := s.vetForWriting(sides[src] != scheduler.Unused); err != nil {
		return err
	}
	return s.chore(s.lock(), sides[dst])
}

// chore runs one operation on the destination.
func (s *Session) chore(op transport.Op, scrutiny scheduler.Scrutiny) error {
	return s.run(scheduler.Plan{Sides: [2]scheduler.Scrutiny{dst: scrutiny}, Chores: []transport.Op{op}})
}

// lock covers all that the job may write. A file that is not ranged is the
// job's to its end, wherever that will be.
func (s *Session) lock() transport.Op {
	op := transport.Op{Kind: transport.Lock, Side: dst, Offset: s.job.Disks[dst].Offset, Length: s.job.Length}
	if !s.job.Ranged {
		op.Length = maxLength
	}
	return op
}

// begin records the job, and gives a destination file its size. In that order:
// the journal must know of the job before any disk changes.
func (s *Session) begin(events ...journal.Event) error {
	if err := s.loop.Append(append([]journal.Event{s.define()}, events...)...); err != nil {
		return err
	}
	if !s.job.Prepared {
		size := s.job.Disks[dst].Offset + s.job.Length
		s.blank = !s.job.Ranged && (s.job.Unbounded || s.loop.Info(dst).Missing)
		if s.job.Unbounded {
			size = s.job.Disks[dst].Offset
		} else if s.job.Ranged {
			size = max(size, s.job.Disks[dst].Size)
		}
		if err := s.resize(size); err != nil {
			return err
		}
	}
	s.announce()
	return nil
}

func (s *Session) resize(size int64) error {
	switch to := s.loop.Info(dst); {
	case to.Medium == transport.File:
		op := transport.Op{Kind: transport.Resize, Side: dst, Length: size}
		if s.job.Ranged {
			op.Flags = transport.GrowOnly
		}
		if err := s.chore(op, scheduler.AnyDisk); err != nil {
			return err
		}
	case to.Size >= 0 && to.Size < size:
		return refuse("the destination is too small: it has %d bytes, and the copy needs %d", to.Size, size)
	}
	s.job.Disks[dst].Size, s.job.Prepared = s.loop.Info(dst).Size, true
	return s.loop.Append(s.define())
}

// plan returns a plan for the blocks whose mark is wanted.
func (s *Session) plan(mode scheduler.Mode, state *journal.State, wanted func(journal.Mark) bool) scheduler.Plan {
	// A pipe needs its zeroes, and a file that is replaced keeps no old bytes.
	medium := s.loop.Info(dst).Medium
	keeps := medium != transport.Stream && (medium != transport.File || s.job.Ranged)
	plan := scheduler.Plan{
		Mode: mode, Sides: bothByWitnesses,
		Blank: s.job.Pass == 1 && (s.blank || keeps && s.config.Tuning.DestinationIsZero),
	}
	// Within a first pass, a late write has the same data as its replay, unless
	// part of its block was unreadable.
	if state.Summary.Unsettled && (mode == scheduler.Serve || s.job.Pass > 1 || state.Bad.Len() > 0) {
		plan.Hold = min(s.config.Tuning.Timeout, scheduler.LateWriteGrace)
	}
	pos, untouched := int64(0), wanted(journal.Mark{})
	add := func(end int64, want bool) {
		if want && end > pos {
			plan.Blocks.Append(journal.Span{Start: pos, End: end}, true)
		}
		pos = end
	}
	for blocks, mark := range state.Marks.All() {
		add(blocks.Start, untouched)
		add(blocks.End, wanted(mark))
	}
	add(s.job.Blocks().End, untouched)
	return plan
}

// copyPass finishes the present pass, on disks that have been checked.
func (s *Session) copyPass() error {
	began := s.config.Now()
	if s.job.Bitmap != "" {
		if err := s.survey(); err != nil {
			return err
		}
	}
	state := s.store.State()
	if err := s.run(s.plan(scheduler.Copy, state, func(mark journal.Mark) bool { return !state.Confirmed(mark) })); err != nil {
		return err
	}
	if s.job.Unbounded {
		s.job.Length, s.job.Unbounded = s.store.State().Job.Length, false
		if offset := s.job.Disks[src].Offset; offset > 0 && s.job.Length == 0 {
			return refuse("the source has nothing from offset %d on", offset)
		}
		if err := s.resize(s.job.Disks[dst].Offset + s.job.Length); err != nil {
			return err
		}
	}
	s.fresh = false
	return s.loop.Append(s.note("complete", "completed pass %d in %s", s.job.Pass, s.config.Now().Sub(began).Round(time.Millisecond)))
}
