package scheduler

import (
	"fmt"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/salvage"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

// beginRescue says how a plan that copies is to deal with a source that fails in places.
func (m *machine) beginRescue() {
	if !m.policy.copies {
		return
	}
	s, course := &m.src.salvage, &m.ledger.State.Course
	s.Narrow, s.Depth = true, int(course.Depth)
	if course.FillBad { // there will be no later search
		s.Depth = salvage.MaxDepth
	}
	if !m.policy.serves && !m.ordered() {
		s.Ledger = m.ledger
	}
	s.Begin()
}

// partlyRead deals with a block of which the source cannot give all. A copy writes
// the rest of it, and confirms it only if it may fill the gaps.
func (m *machine) partlyRead(s *table.Slot) {
	s.Bad = salvage.Merge(s.Bad)
	base := m.job.Disks[source].Offset
	m.unreadable = fmt.Errorf("reading it at byte %d fails: %w", base+s.Bad[0].Bytes.Start, s.Bad[0].Errno)
	if m.policy.copies {
		m.ledger.Unreadable(s.Bytes, 0)
		for _, b := range s.Bad {
			// A dead area gets one line, and not one for each block.
			if before, _ := m.ledger.State.Bad.At(b.Bytes.Start - 1); before == 0 {
				m.turn.Note("bad-range", source.String(), fmt.Sprintf("%d bytes at byte %d are unreadable: %v", b.Bytes.Len(), base+b.Bytes.Start, b.Errno))
			}
			m.ledger.Unreadable(b.Bytes, b.Errno)
		}
	}
	fills := m.ledger.State.Course.FillBad
	switch {
	case !m.policy.copies:
	case m.dst.Info.Medium == transport.Stream && !fills:
		m.turn.Halt(turn.Unfinished(fmt.Errorf("the source has an unreadable range, which a pipe cannot leave out without --fill-bad: %w", m.unreadable)))
	case m.ledger.State.Bad.Len() > salvage.MaxBadRanges:
		m.turn.Halt(turn.Unfinished(fmt.Errorf("the source has more than %d unreadable ranges: %w", salvage.MaxBadRanges, m.unreadable)))
	default:
		if fills {
			fill(s)
		}
		// Its write has stand-in bytes, and may land late: the next process must know.
		s.Gate = m.turn.Gate()
		m.awaitWrite(s)
		return
	}
	m.ledger.SetAside(s.Blocks.Start)
	m.table.Close(s)
}

// fill puts zeroes in a block's gaps. It gets no witness, which the source might not bear out.
func fill(s *table.Slot) {
	for _, b := range s.Bad {
		clear(s.At(b.Bytes))
	}
	s.Filled, s.Sum = true, block.Sum(s.At(s.Bytes))
}

// reportUnreadable follows a plan that has done all that it could, and returns its result.
func (m *machine) reportUnreadable() error {
	state := m.ledger.State
	switch {
	case !m.ledger.HasBad():
		if m.policy.copies && state.Bad.Len() > 0 {
			m.turn.Note("warning", source.String(), fmt.Sprintf("%d unreadable bytes are zeroes in the copy; status lists them", state.Bad.Total()))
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
