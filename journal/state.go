package journal

import (
	"iter"
	"maps"
	"slices"
	"syscall"
)

// These bound the history.
const (
	maxNotes     = 1024
	maxNoteBytes = 2048
)

// State is the fold of a job's events. Change it only through Apply.
type State struct {
	Job       Job
	Course    Course
	Summary   Summary
	Marks     RangeMap[Mark]          // by block
	Verdicts  RangeMap[Verdict]       // by block
	Bad       RangeMap[syscall.Errno] // by byte
	Rescued   RangeMap[bool]          // by byte
	Witnesses Witnesses
	History   []Note // oldest first

	stages          RangeMap[Stage]
	confirmedBlocks int64
}

// Clone returns an independent State in constant time. It counts as a change to
// s, so two goroutines must not clone one State at once.
func (s *State) Clone() *State {
	c := *s
	c.Marks, c.Verdicts, c.Bad, c.stages = s.Marks.Clone(), s.Verdicts.Clone(), s.Bad.Clone(), s.stages.Clone()
	c.Rescued, c.History = s.Rescued.Clone(), slices.Clip(s.History)
	return &c
}

// Apply folds one event into the state.
func (s *State) Apply(e *Event) {
	switch e.Kind {
	case Define:
		s.define(*e.Job)
	case Transition:
		s.stages.Set(e.Span, e.Stage)
	case Claim:
		s.mark(e.Span, Uncertain)
		s.retire(e.Span)
	case Own:
		s.mark(e.Span, Foreign)
		s.retire(e.Span)
	case Confirm:
		s.mark(e.Span, e.Content)
		s.settle(e.Span)
	case Keep:
		for span, old := range s.Marks.Within(e.Span) {
			s.mark(span, old.Content)
		}
		s.settle(e.Span)
	case Attest:
		s.Witnesses.offer(e.Witness, e.Changed)
	case Unreadable:
		s.Bad.Set(e.Span, e.Errno)
	case Rescue:
		s.Rescued.Set(e.Span, true)
	case Check:
		s.Verdicts.Set(e.Span, e.Verdict)
	case Tally:
		s.Summary = *e.Summary
	case Steer:
		s.Course = *e.Course
	case Remark:
		s.History = append(s.History[max(0, len(s.History)+1-maxNotes):], e.Note.clipped())
	}
}

func (s *State) define(job Job) {
	if job.Pass != s.Job.Pass {
		s.confirmedBlocks = 0
		s.stages.Clear(everything)
		s.Verdicts.Clear(everything)
	}
	s.Job = job
	s.Job.Options = maps.Clone(job.Options)
	// A stream may end short of what was claimed for it.
	beyond := Span{job.Blocks().End, everything.End}
	s.discount(beyond)
	s.Marks.Clear(beyond)
}

// discount takes blocks out of the count of those confirmed.
func (s *State) discount(blocks Span) {
	for span, old := range s.Marks.Within(blocks) {
		if s.Confirmed(old) {
			s.confirmedBlocks -= span.Len()
		}
	}
}

func (s *State) mark(blocks Span, content Content) {
	s.discount(blocks)
	mark := Mark{content, s.Job.Pass}
	s.Marks.Set(blocks, mark)
	if s.Confirmed(mark) {
		s.confirmedBlocks += blocks.Len()
	}
}

func (s *State) retire(blocks Span) {
	s.Witnesses.retire(s.Job.Bytes(blocks))
	s.Verdicts.Clear(blocks)
}

func (s *State) settle(blocks Span) {
	s.stages.Clear(blocks)
	s.Bad.Clear(s.Job.Bytes(blocks))
	s.Rescued.Clear(s.Job.Bytes(blocks))
}

// Confirmed reports whether blocks with this mark are done in the present pass.
func (s *State) Confirmed(m Mark) bool { return m.Content > Uncertain && m.Pass == s.Job.Pass }

// ConfirmedAt reports whether a block is done in the present pass.
func (s *State) ConfirmedAt(block int64) bool {
	mark, _ := s.Marks.At(block)
	return s.Confirmed(mark)
}

// ConfirmedBytes counts the bytes that are done in the present pass.
func (s *State) ConfirmedBytes() int64 {
	total := s.confirmedBlocks * s.Job.BlockSize
	if s.ConfirmedAt(0) {
		total += s.Job.Origin(0)
	}
	if end := s.Job.Blocks().End; end > 0 && s.ConfirmedAt(end-1) {
		total -= s.Job.Origin(end) - s.Job.Length
	}
	return total
}

// Complete reports whether the present pass has confirmed everything.
func (s *State) Complete() bool {
	return s.Job.Prepared && !s.Job.Unbounded && s.confirmedBlocks == s.Job.Blocks().End
}

// ConfirmedRanges yields the confirmed bytes, with neighbours merged.
func (s *State) ConfirmedRanges() iter.Seq[Span] {
	return func(yield func(Span) bool) {
		var run Span
		for span, mark := range s.Marks.All() {
			if !s.Confirmed(mark) {
				continue
			}
			if span.Start != run.End {
				if run.Len() > 0 && !yield(s.Job.Bytes(run)) {
					return
				}
				run.Start = span.Start
			}
			run.End = span.End
		}
		if run.Len() > 0 {
			yield(s.Job.Bytes(run))
		}
	}
}

// Inflight yields the bytes that are claimed and not confirmed, each run with
// the last stage that the journal has for it.
func (s *State) Inflight() iter.Seq2[Span, Stage] {
	return func(yield func(Span, Stage) bool) {
		for span, mark := range s.Marks.All() {
			for block := span.Start; mark.Content == Uncertain && block < span.End; {
				stage, end := s.stages.At(block)
				end = min(end, span.End)
				if !yield(s.Job.Bytes(Span{block, end}), stage) {
					return
				}
				block = end
			}
		}
	}
}

// DamagedRanges returns the bytes that a verification found to differ.
func (s *State) DamagedRanges() []Span {
	var ranges []Span
	for span, verdict := range s.Verdicts.All() {
		bytes, last := s.Job.Bytes(span), len(ranges)-1
		switch {
		case verdict == Sound:
		case last >= 0 && ranges[last].End == bytes.Start:
			ranges[last].End = bytes.End
		default:
			ranges = append(ranges, bytes)
		}
	}
	return ranges
}

// RescuedBytes counts the unreadable bytes that the destination holds from an earlier reading.
func (s *State) RescuedBytes() (total int64) {
	for bad := range s.Bad.All() { //nolint:errcheck // the values are the disk's errors
		for bytes := range s.Rescued.Within(bad) {
			total += bytes.Len()
		}
	}
	return total
}

// BytesWithSums counts the bytes that have a checksum, from any pass.
func (s *State) BytesWithSums() int64 { return s.BytesWith(Summed) + s.BytesWith(Patched) }

// BytesWith counts the bytes that have this content, from any pass.
func (s *State) BytesWith(content Content) int64 {
	var total int64
	for span, mark := range s.Marks.All() {
		if mark.Content == content {
			total += s.Job.Bytes(span).Len()
		}
	}
	return total
}
