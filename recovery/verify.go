package recovery

import (
	"cmp"
	"errors"
	"fmt"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
)

// VerifyOptions choose a kind of verification. Tuning.NoExtents applies too.
type VerifyOptions struct {
	// Compare checks against the source in place of the checksums.
	Compare bool
	// Repair copies damaged blocks again.
	Repair bool
}

// Report is the result of a verification or a dry run.
type Report struct {
	// Finished is set if all that is confirmed was checked; only then does the
	// rest count.
	Finished         bool
	CheckedBytes     int64
	UnconfirmedBytes int64 // not checked, because they are not copied yet
	SkippedBytes     int64 // not checked, because clients wrote them
	ComparedBytes    int64 // compared with the source for want of checksums
	// Damaged are the bytes that were found to differ, repaired or not.
	Damaged       []journal.Span
	RepairedBytes int64

	// Measured is set by a dry run, which has found DataBytes to look at, or -1 in a pipe.
	Measured  bool
	DataBytes int64

	sealed bool
}

// Sealed reports whether the request has succeeded, and passed the last gate.
func (r *Report) Sealed() bool { return r.sealed }

// verify carries out the verification that was asked for, or goes on with it.
func (s *Session) verify() error {
	state := s.store.State()
	if !state.Course.Check.Asked {
		asked := s.steer(func(c *journal.Course) { c.Check.Asked = true })
		if err := s.loop.Append(append(uncheck(state), asked)...); err != nil {
			return err
		}
	}
	order := state.Course.Check
	err := s.check(order.Compare)
	if err == nil && order.Repair && len(s.report.Damaged) > 0 {
		err = s.repair()
	}
	// Trying again would end the same way only after these.
	if s.report.Finished && (err == nil || errors.Is(err, scheduler.ErrDiffers) || errors.Is(err, ErrRefused)) {
		finished := s.store.State().Finished()
		return cmp.Or(s.loop.Append(s.steer(func(c *journal.Course) { c.Check, c.ThenVerify = journal.Order{}, c.ThenVerify && !finished })), err)
	}
	return err
}

// uncheck returns the events that make a verification start from the beginning.
// Known damage stands until it has been checked again.
func uncheck(state *journal.State) []journal.Event {
	var events []journal.Event
	for blocks, verdict := range state.Verdicts.All() {
		if verdict == journal.Sound {
			events = append(events, journal.Event{Kind: journal.Check, Span: blocks})
		}
	}
	return events
}

// judge turns a verification that has reached its end into the verb's result.
func (s *Session) judge() error {
	switch state, damaged := s.store.State(), total(s.report.Damaged); {
	case damaged > s.report.RepairedBytes:
		return differs("the destination differs: %d bytes are in damaged blocks", damaged)
	case state.Finished():
		return nil
	case state.Complete():
		return scheduler.Classify(scheduler.ErrUnfinished, errors.New("what is confirmed is right, but a pass over the source is unfinished"))
	}
	return scheduler.Classify(scheduler.ErrUnfinished,
		fmt.Errorf("what is confirmed is right, but %d bytes are not copied yet", s.report.UnconfirmedBytes))
}

func total(ranges []journal.Span) (bytes int64) {
	for _, r := range ranges {
		bytes += r.Len()
	}
	return bytes
}

func (s *Session) check(compare bool) error {
	state, report := s.store.State(), &s.report
	for blocks, mark := range state.Marks.All() {
		if n := s.job.Bytes(blocks).Len(); mark.Content == journal.Foreign {
			report.SkippedBytes += n
		} else if mark.Content == journal.Cloned && state.Confirmed(mark) && !compare {
			report.ComparedBytes += n
		}
	}
	report.CheckedBytes = state.ConfirmedBytes() - report.SkippedBytes
	if !s.job.Unbounded {
		report.UnconfirmedBytes = s.job.Length - state.ConfirmedBytes()
	}

	// Witnesses would refuse the very differences that are to be listed.
	mode, sides := scheduler.Verify, [2]scheduler.Scrutiny{dst: scheduler.BySize}
	if compare {
		mode, sides[src] = scheduler.Compare, scheduler.BySize
	} else if report.ComparedBytes > 0 {
		sides[src] = scheduler.AnyDisk // it stands in for checksums, and may have grown
	}
	if err := s.prepare(sides, false); err != nil {
		return err
	}
	if sides[src] == scheduler.AnyDisk {
		if err := s.refuseShrunk(); err != nil {
			return err
		}
	}
	if s.disturbance() != "" { // what an earlier process found sound may be so no more
		if err := s.loop.Append(uncheck(state)...); err != nil {
			return err
		}
		state = s.store.State()
	}
	if err := s.loop.Append(s.note("started", "started to %s", mode), s.tally(func(summary *journal.Summary) { summary.Verifying = mode.String() })); err != nil {
		return err
	}
	s.announce()
	if !s.job.Prepared {
		sides[dst] = scheduler.AnyDisk
	}

	// What is known to be damaged comes last, since a disk at a new address may
	// turn out not to be the job's, and then clears nothing.
	unchecked := s.plan(mode, state, s.blocks(state, func(mark journal.Mark) bool { return state.Confirmed(mark) && mark.Content != journal.Foreign }))
	unchecked.Sides = sides
	suspect := scheduler.Plan{Mode: mode, Sides: sides}
	var known []journal.Event
	for blocks, verdict := range state.Verdicts.All() {
		unchecked.Blocks.Clear(blocks)
		// Checksums cannot tell whether a block matches the source again.
		if verdict == journal.Damaged || verdict == journal.Diverged && compare {
			suspect.Blocks.Append(blocks, true)
			known = append(known, journal.Event{Kind: journal.Check, Span: blocks, Verdict: verdict})
		}
	}
	err := s.run(unchecked)
	if err == nil && len(known) > 0 {
		err = s.run(suspect)
	}
	report.Damaged = s.store.State().DamagedRanges()
	// A size alone does not show that a moved server has the job's disk.
	job, moved := s.checkedJob(compare)
	// Nor can anything show that it has what clients wrote.
	own := !moved || err == nil && len(report.Damaged) == 0 && report.CheckedBytes > 0 && report.SkippedBytes == 0
	if !own {
		err = cmp.Or(err, s.loop.Append(known...))
	}
	if err != nil {
		return err
	}
	report.Finished = true
	events := []journal.Event{
		s.tally(func(summary *journal.Summary) { summary.Verifying = "" }),
		s.note("verified", "checked %d bytes, of which %d are in damaged blocks", report.CheckedBytes, total(report.Damaged)),
	}
	if own && moved && !s.scratch {
		events = append(events, s.adopt(job)...)
	}
	// If it has read all that has a checksum, the journal knows of all that others have written there.
	whole := own && state.Complete() && !found(state, journal.Sound) && state.BytesWithSums()+state.BytesWith(journal.Cloned) == report.CheckedBytes
	if whole {
		events = append(events, s.steer(func(c *journal.Course) { c.Stamps[dst], c.Unsealed = s.presentStamp(), false }))
	}
	// But another job's data is written over only on the user's word.
	if err := s.loop.Append(events...); err != nil || !whole || len(report.Damaged) > 0 || !state.Finished() {
		return err
	}
	return s.reinstate()
}

// checkedJob returns the job with the addresses that a verification has checked,
// and whether any of them is new.
func (s *Session) checkedJob(compare bool) (journal.Job, bool) {
	job := s.job
	if !compare {
		job.Disks[src] = s.store.State().Job.Disks[src]
	}
	return job, s.moved(dst) || compare && s.moved(src)
}
