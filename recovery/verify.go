package recovery

import (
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

// Report is the result of a verification.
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
}

// Verify checks what is confirmed, going on from an interrupted verification of
// the same kind. Damage that is left is scheduler.ErrDiffers; otherwise, bytes
// that are not confirmed yet are scheduler.ErrUnfinished.
func (s *Session) Verify(options VerifyOptions) (Report, error) {
	if options.Repair {
		if err := s.refuseRewriting(); err != nil {
			return Report{}, err
		}
	}
	report, err := s.check(options.Compare)
	if err == nil && options.Repair && len(report.Damaged) > 0 {
		err = s.repair(&report)
	}
	if err != nil {
		return report, s.conclude(err)
	}
	switch damaged := total(report.Damaged); {
	case damaged > report.RepairedBytes:
		err = scheduler.Classify(scheduler.ErrDiffers, fmt.Errorf("the destination differs: %d bytes are in damaged blocks", damaged))
	case !s.store.State().Complete():
		err = scheduler.Classify(scheduler.ErrUnfinished,
			fmt.Errorf("what is confirmed is right, but %d bytes are not copied yet", report.UnconfirmedBytes))
	}
	return report, err
}

func total(ranges []journal.Span) (bytes int64) {
	for _, r := range ranges {
		bytes += r.Len()
	}
	return bytes
}

func (s *Session) check(compare bool) (Report, error) {
	state := s.store.State()
	var report Report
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
		mode = scheduler.Compare
	}
	if compare || report.ComparedBytes > 0 {
		sides[src] = scheduler.BySize
	}
	if err := s.vetForChecking(sides); err != nil {
		return report, err
	}
	// An interrupted verification goes on only in the same way, on the same disks.
	kind := fmt.Sprintf("%s %q %q", mode, s.job.Disks[src].Name, s.job.Disks[dst].Name)
	if s.config.Tuning.NoExtents {
		kind += " --no-extents"
	}
	events := []journal.Event{s.note("started", "started to %s", mode)}
	if state.Summary.Verifying != kind {
		// Known damage stands until it has been checked again.
		for blocks, verdict := range state.Verdicts.All() {
			if verdict == journal.Sound {
				events = append(events, journal.Event{Kind: journal.Check, Span: blocks})
			}
		}
		events = append(events, s.tally(func(summary *journal.Summary) { summary.Verifying = kind }))
	}
	if err := s.loop.Append(events...); err != nil {
		return report, err
	}
	s.announce()

	state = s.store.State()
	plan := s.plan(mode, state, func(mark journal.Mark) bool { return state.Confirmed(mark) && mark.Content != journal.Foreign })
	for blocks, verdict := range state.Verdicts.All() {
		if verdict == journal.Sound {
			plan.Blocks.Clear(blocks)
		}
	}
	if plan.Sides = sides; !s.job.Prepared {
		plan.Sides[dst] = scheduler.AnyDisk
	}
	if err := s.run(plan); err != nil {
		return report, err
	}
	state = s.store.State()
	report.Finished, report.Damaged = true, state.DamagedRanges()
	events = []journal.Event{
		s.tally(func(summary *journal.Summary) { summary.Verifying = "" }),
		s.note("verified", "checked %d bytes, of which %d are in damaged blocks", report.CheckedBytes, total(report.Damaged)),
	}
	// A size alone does not show that a moved server has the job's disk.
	if len(report.Damaged) == 0 && report.CheckedBytes > 0 {
		job := state.Job
		job.Disks[dst], job.Dir, job.Options = s.job.Disks[dst], s.job.Dir, s.job.Options
		if compare {
			job.Disks[src] = s.job.Disks[src]
		}
		events = append(events, journal.Event{Kind: journal.Define, Job: &job})
	}
	return report, s.loop.Append(events...)
}

func (s *Session) vetForChecking(sides [2]scheduler.Scrutiny) error {
	for side, scrutiny := range sides {
		if scrutiny != scheduler.Unused && s.job.Disks[side].Size < 0 {
			return refuse("%s cannot be read again, so there is nothing to verify against", s.job.Disks[side].Name)
		}
	}
	return s.prepare(sides, false)
}

// repair copies the damaged blocks again. Their checksums vouch for the source,
// so its witnesses are needed only for blocks that have none.
func (s *Session) repair(report *Report) error {
	state := s.store.State()
	sides := [2]scheduler.Scrutiny{scheduler.BySize, scheduler.ByWitnesses}
	if state.BytesWith(journal.Cloned) > 0 {
		sides[src] = scheduler.ByWitnesses
	}
	if err := s.prepare(sides, true); err != nil {
		return err
	}
	plan := s.plan(scheduler.Repair, state, func(journal.Mark) bool { return false })
	plan.Sides = sides
	for blocks, verdict := range state.Verdicts.All() {
		if verdict == journal.Damaged {
			plan.Blocks.Append(blocks, true)
		}
	}
	err := s.run(plan)
	if errors.Is(err, journal.ErrStorage) {
		return err
	}
	state = s.store.State()
	for span := range plan.Blocks.All() {
		for blocks, mark := range state.Marks.Within(span) {
			if state.Confirmed(mark) {
				report.RepairedBytes += s.job.Bytes(blocks).Len()
			}
		}
	}
	report.RepairedBytes -= total(state.DamagedRanges())
	if err != nil {
		return err
	}
	return s.loop.Append(s.define(), s.note("verified", "repaired %d bytes", report.RepairedBytes))
}
