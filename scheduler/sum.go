package scheduler

import (
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/transport"
)

// askSum asks a side for the checksum of a slot's block in place of its data, and
// reports false where the side cannot make one or the data is needed in any case.
func (m *machine) askSum(side *side, s *table.Slot) bool {
	needsData := side == m.src && !m.policy.checks && (!m.policy.compares || !s.HasWant) || side == m.policy.hashes && m.hasher != nil
	discounted := (side == m.src || m.plan.UsedOnly) && m.used.Given()
	if !side.Info.CanSum || s.MustRead || needsData || discounted && !m.used.Covers(s.Bytes) {
		return false
	}
	m.askSums(side, s, s.Digest[:], s.Bytes.Len()).Capped = side == m.src || s.HasWant
	return true
}

// askPageSums asks for the checksums of its pages. The block has counted against --rate already.
func (m *machine) askPageSums(side *side, s *table.Slot) {
	sums := &s.Diff.New
	if s.Phase, s.Side = table.Reading, side.Side; side == m.dst {
		sums, s.Phase = &s.Diff.Old, table.ReadingBack
	}
	*sums = sums.For(s.Bytes.Len(), block.PageSize)
	m.askSums(side, s, *sums, block.PageSize)
}

func (m *machine) askSums(side *side, s *table.Slot, into block.Sums, unit int64) *table.Request {
	s.Summing, s.SumUnit, s.SumFailed = into, unit, false
	s.Weigh(block.All, side.flow.LeastWeight())
	return m.table.Enqueue(s, transport.Sum, s.Bytes)
}

// summed follows the answer. After a failure the block is read, which tells what is wrong and where.
func (m *machine) summed(s *table.Slot) {
	sum, byPage := s.Summing.At(0), s.Diff.Summed
	switch s.Summing = nil; {
	case s.SumFailed && byPage:
		m.readWhole(s)
	case s.SumFailed:
		s.MustRead = true
		m.read(s)
	case byPage:
		m.policy.decide(m, s)
	case s.Side == destination:
		m.readBack(s, sum)
	default:
		m.src.Carried()
		s.Sum = sum
		m.policy.decide(m, s)
	}
}
