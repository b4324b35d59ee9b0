package recovery

import (
	"fmt"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// Compare checks two disks against each other, and writes to neither. It needs no job:
// the folder, which may be one in memory, only holds its findings. A difference is scheduler.ErrDiffers.
func (s *Session) Compare(spec Spec) (Report, error) {
	if err := s.connect(spec); err != nil {
		return Report{}, err
	}
	tail, err := s.settleComparison(spec)
	if err != nil {
		return Report{}, err
	}
	if s.store, err = s.config.Folder.Create(); err != nil {
		return Report{}, err
	}
	s.loop.Attach(s.store)
	s.decision, s.scratch = Decision{Uses: [2]bool{true, true}, steps: []step{check}}, true
	course := spec.Intent
	if err := s.takeLists(&course.Lists, nil, spec.Used); err != nil {
		return Report{}, err
	}
	if err := s.loop.Append(s.define(), journal.Event{Kind: journal.Steer, Course: &course}); err != nil {
		return Report{}, err
	}
	s.announce()
	plan := scheduler.Plan{Mode: scheduler.Compare, Sides: [2]scheduler.Scrutiny{scheduler.BySize, scheduler.BySize}, UsedOnly: true}
	plan.Blocks.Set(s.job.Blocks(), true)
	if err := s.run(plan); err != nil {
		return Report{}, err
	}
	s.report = Report{Finished: true, CheckedBytes: s.job.Length, Damaged: s.store.State().DamagedRanges()}
	report := &s.report
	if last := len(report.Damaged) - 1; tail.Len() > 0 && last >= 0 && report.Damaged[last].End == tail.Start {
		report.Damaged[last].End = tail.End
	} else if tail.Len() > 0 {
		report.Damaged = append(report.Damaged, tail)
	}
	switch {
	case tail.Len() > 0:
		err = differs("the disks differ: the source has %d bytes, and the destination %d", s.job.Disks[src].Size, s.job.Disks[dst].Size)
	case len(report.Damaged) > 0:
		err = differs("the disks differ: %d bytes are in blocks that do not match", total(report.Damaged))
	}
	return s.succeed(err)
}

// settleComparison sets the range that both disks have. It returns what lies beyond
// that, and would not be so after a copy.
func (s *Session) settleComparison(spec Spec) (tail journal.Span, err error) {
	from, to := s.loop.Info(src), s.loop.Info(dst)
	if s.job.Piped || to.Medium == transport.Null {
		return tail, refuse("a pipe or null: cannot be compared: both disks must be readable at any offset")
	}
	// The range is the source's to decide, as if the destination could grow.
	if err := s.settleRange(spec, from, transport.Info{Medium: transport.File}); err != nil {
		return tail, err
	}
	if spec.Shards > 0 {
		s.narrowToShard(spec.Shard, spec.Shards)
	}
	if err := s.fit(spec.Intent.Lists, ErrRefused); err != nil {
		return tail, err
	}
	s.job.Disks[dst].Size, s.job.Prepared = to.Size, true
	switch has := max(to.Size-s.job.Disks[dst].Offset, 0); {
	case has < s.job.Length:
		tail, s.job.Length = journal.Span{Start: has, End: s.job.Length}, has
	case has == s.job.Length || s.job.Ranged:
	case to.Medium == transport.File:
		tail = journal.Span{Start: s.job.Length, End: has}
	default:
		s.warn(fmt.Sprintf("the destination is larger than the source, and its last %d bytes are not compared", has-s.job.Length))
	}
	return tail, nil
}
