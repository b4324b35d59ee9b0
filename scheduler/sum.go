package scheduler

import (
	"encoding/binary"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/transport"
)

// askSum asks a side for the checksum of a slot's block in place of its data, and
// reports false where the side cannot make one or the data is needed in any case.
func (m *machine) askSum(side *side, s *table.Slot) bool {
	mark, _ := m.ledger.State.Marks.At(s.Blocks.Start)
	mayBeKept := m.policy.copies && !m.policy.serves && s.HasWant && mark.Content == journal.Summed
	if !side.Info.CanSum || s.MustRead || side == m.src && !m.policy.checks && !mayBeKept {
		return false
	}
	s.Summing = true
	s.Weigh(block.All, side.flow.LeastWeight())
	m.table.Enqueue(s, transport.Sum, s.Bytes).Capped = side == m.src || s.HasWant
	return true
}

// summed follows the answer. After a failure the block is read, which tells what is wrong and where.
func (m *machine) summed(s *table.Slot) {
	sum := journal.Sum{Hi: binary.BigEndian.Uint64(s.Digest[:]), Lo: binary.BigEndian.Uint64(s.Digest[8:])}
	switch s.Summing = false; {
	case s.MustRead:
		m.read(s)
	case s.Side == destination:
		m.readBack(s, sum)
	case m.policy.checks || sum == s.Want:
		m.src.Carried()
		s.Sum = sum
		m.policy.decide(m, s)
	default:
		s.MustRead = true
		m.read(s)
	}
}
