package scheduler

import (
	"errors"
	"fmt"
	"slices"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/salvage"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

// beginRescue says how a plan is to deal with sides that fail, and one that copies with a source that fails in places.
func (m *machine) beginRescue() {
	m.src.Known, m.dst.Known = m.job.Pass > 0, m.job.Pass > 0
	if !m.policy.copies {
		return
	}
	s, course := &m.src.salvage, &m.ledger.State.Course
	if course.Obstacle != 0 {
		m.meet(0) // this attempt will show whether it is still there
	}
	s.Narrow, s.Depth = true, int(course.Depth)
	if course.FillBad { // there will be no later search
		s.Depth = salvage.MaxDepth
	}
	if !m.policy.serves && !m.ordered() && !m.hashesGaps() {
		s.Ledger = m.ledger
	}
	s.Begin()
}

// partlyRead deals with a block of which the source cannot give all. A copy writes
// the rest of it, and confirms it only if it may fill the gaps.
func (m *machine) partlyRead(s *table.Slot) {
	doubted := slices.ContainsFunc(s.Bad, func(b table.BadRange) bool { return m.src.salvage.Doubts(b.Errno) })
	s.Bad = salvage.Merge(s.Bad)
	base := m.job.Disks[source].Offset
	m.unreadable = fmt.Errorf("reading it at byte %d fails: %w", base+s.Bad[0].Bytes.Start, s.Bad[0].Errno)
	if errors.Is(m.src.Cause, s.Bad[0].Errno) {
		m.unreadable = m.src.Cause // it has the server's or the helper's own words
	}
	if m.src.salvage.Condemns(m.unreadable) {
		m.giveBack(s)
		return
	}
	if m.policy.copies {
		m.ledger.BeginGaps(s.Blocks.Start)
		for _, b := range s.Bad {
			// A dead area gets one line, and not one for each block.
			if before, _ := m.ledger.State.Bad.At(b.Bytes.Start - 1); before == 0 {
				m.turn.Note("bad-range", source.String(), fmt.Sprintf("%d bytes at byte %d are unreadable: %v", b.Bytes.Len(), base+b.Bytes.Start, b.Errno))
			}
			m.ledger.Unreadable(b.Bytes, b.Errno)
		}
	}
	fills := m.ledger.State.Course.FillBad && !doubted
	switch {
	case !m.policy.copies:
	case m.dst.Info.Medium == transport.Stream && !fills:
		m.turn.Halt(turn.Unfinished(fmt.Errorf("the source has an unreadable range, which a pipe cannot leave out without --fill-bad: %w", m.unreadable)))
	case m.ledger.State.Bad.Len() > salvage.MaxBadRanges:
		m.turn.Halt(turn.Unfinished(fmt.Errorf("the source has more than %d unreadable ranges: %w", salvage.MaxBadRanges, m.unreadable)))
	default:
		s.Filled = fills // it gets no witness, which the source might not bear out
		// Its write has stand-in bytes, and may land late: the next process must know.
		if s.Gate = m.turn.Gate(); fills && m.hashesGaps() {
			for _, b := range s.Bad {
				clear(s.At(b.Bytes))
			}
			if m.awaitHash(s) {
				return
			}
		}
		m.awaitWrite(s)
		return
	}
	m.ledger.SetAside(s.Blocks.Start)
	m.table.Close(s)
}

// coverGap gives a write its bytes for an unreadable range, which it reads from the
// destination. Only those that were never rescued may be filled with zeroes.
func (m *machine) coverGap(s *table.Slot, gap journal.Span, read func(start, end int64)) {
	if !s.Filled {
		read(gap.Start, gap.End)
		return
	}
	clear(s.At(gap))
	for bytes := range m.ledger.State.Rescued.Within(gap) {
		read(bytes.Start, bytes.End)
	}
}

func gaps(s *table.Slot) (spans []journal.Span) {
	for _, b := range s.Bad {
		spans = append(spans, b.Bytes)
	}
	return spans
}

// reportUnreadable follows a plan that has done all that it could, and returns its result.
func (m *machine) reportUnreadable() error {
	state := m.ledger.State
	switch {
	case !m.ledger.HasBad():
		if m.policy.copies {
			m.warnOfFilling()
		}
		return nil
	case !m.policy.copies:
		return turn.Unfinished(fmt.Errorf("part of the source is unreadable: %w", m.unreadable))
	}
	next := "resume tries them again"
	if state.Course.Depth < salvage.MaxDepth {
		next = "resume searches them more closely"
		m.ledger.Steer(func(c *journal.Course) { c.Depth++ })
	}
	return turn.Unfinished(fmt.Errorf("%d bytes of the source are unreadable, and all the rest is copied: %w; %s, and with --fill-bad writes zeroes for what is left",
		state.Bad.Total(), m.unreadable, next))
}

func (m *machine) warnOfFilling() {
	state := m.ledger.State
	rescued := state.RescuedBytes()
	if zeroed := state.Bad.Total() - rescued; zeroed > 0 {
		m.turn.Note("warning", source.String(), fmt.Sprintf("%d unreadable bytes are zeroes in the copy; status lists them", zeroed))
	}
	if rescued > 0 {
		m.turn.Note("warning", source.String(), fmt.Sprintf("%d unreadable bytes keep what was copied while they could be read; status lists them", rescued))
	}
}
