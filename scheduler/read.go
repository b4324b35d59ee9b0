package scheduler

import (
	"errors"
	"fmt"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

// startBlock starts one block. It learns first what the destination holds, or
// should hold; then it reads the source; then the policy decides.
func (m *machine) startBlock(n int64, data block.Mask, urgent bool) {
	s := m.take(table.Block, block.One(n))
	m.table.Lend(s, m.job.Origin(n))
	s.Data, s.Urgent = data, urgent
	if !m.policy.ignoresSums {
		s.Want, s.HasWant = m.ledger.Expected(n)
	}
	first := m.policy.lead
	if m.policy.copies {
		s.Diff.Earlier, first = m.ledger.TakeLost(n), m.plot(s)
	}
	m.readFrom(first, s)
}

// readFrom turns a slot to a side, and reads its block there.
func (m *machine) readFrom(side *side, s *table.Slot) {
	if s.Phase, s.Side = table.Reading, side.Side; side == m.dst {
		s.Phase = table.ReadingBack
	}
	m.read(s)
}

// read reads the data of a slot's block from its side.
func (m *machine) read(s *table.Slot) {
	side, data := &m.sides[s.Side], s.Data
	if side == m.dst {
		data, _, _ = side.lookup(s.Blocks.Start)
	}
	if data != 0 && m.askSum(side, s) {
		return
	}
	s.Weigh(data, side.flow.LeastWeight())
	// The block counts once against --rate, even if both sides are read.
	capped := side == m.src || s.HasWant && !s.Diff.Summed || side == m.policy.hashes
	s.Fill(s.Bytes, data, func(run journal.Span) { m.table.Enqueue(s, transport.Read, run).Capped = capped })
	if s.Unread = s.Idle(); s.Unread {
		m.turn.Again() // no completion will bring the turn that moves it on
		m.advance(s)
	}
}

// readBack follows the reading of the destination's block, which has this checksum.
func (m *machine) readBack(s *table.Slot, sum journal.Sum) {
	readable := len(s.Bad) == 0
	m.dst.Carried()
	switch {
	case m.policy.copies:
		s.Bad = s.Bad[:0]
		m.measured(s, sum, readable)
	case m.policy.hashes == m.dst && !readable:
		m.turn.Halt(turn.Unfinished(fmt.Errorf("reading the destination at byte %d for the blkhash fails: %w",
			m.job.Disks[destination].Offset+s.Bad[0].Bytes.Start, s.Bad[0].Errno)))
		m.giveBack(s)
	case m.policy.hashes == m.dst:
		s.Sum = sum
		m.decide(s)
	case readable && !s.HasWant:
		s.Want, s.HasWant, s.Phase, s.Side = sum, true, table.Reading, source
		m.src.queue.Waiting = append(m.src.queue.Waiting, s)
	case readable && sum == s.Want:
		m.checked(s, journal.Sound)
	default:
		m.checked(s, journal.Damaged)
	}
}

func (m *machine) checked(s *table.Slot, verdict journal.Verdict) {
	m.judge(s.Blocks, verdict)
	m.table.Close(s)
}

func (m *machine) judge(blocks journal.Span, verdict journal.Verdict) {
	if m.differs = m.differs || verdict != journal.Sound; m.plan.Samples {
		m.ledger.Skip(blocks)
	} else {
		m.ledger.Result(journal.Event{Kind: journal.Check, Span: blocks, Verdict: verdict}, journal.Witness{})
	}
}

// filled follows the reading of the source's block.
func (m *machine) filled(s *table.Slot) {
	m.src.Carried()
	if s.Diff.Fetching {
		m.fetched(s)
		return
	}
	s.Bytes.End, s.Diff.Holds = min(s.Bytes.End, m.job.Length), table.HoldsNew
	switch m.discount(s); {
	case s.Task == table.Clone:
		if s.Witness.Sum = block.Sum(s.At(s.Witness.Bytes)); len(s.Bad) > 0 {
			s.Witness, s.Bad = journal.Witness{}, s.Bad[:0]
		}
		m.awaitWrite(s)
	case m.job.Unbounded && !m.streamEnded && s.Bytes.End == m.job.Length:
		// An unbounded job is one byte longer than its destination.
		m.turn.Halt(errors.New("the source is longer than the destination"))
		m.giveBack(s)
	case s.Bytes.Len() <= 0: // a stream has ended before it
		m.giveBack(s)
	case len(s.Bad) > 0:
		m.partlyRead(s)
	default:
		m.src.salvage.Read(s.Blocks.Start)
		m.checkSectors(s)
		s.Sum = block.Sum(s.At(s.Bytes))
		if m.policy.writes {
			s.Witness, s.Holey = s.FindWitness(s.Bytes, s.Sum), s.Data != block.All || block.HasZeroPage(s.At(s.Bytes))
			m.sawZeroes = m.sawZeroes || s.Holey
			m.src.Remember(s.Blocks.Start, s.Witness)
		}
		if s.Sum == (journal.Sum{}) && m.tuning.Sparse != 0 {
			s.Data = 0 // spares a second look at every page
		}
		m.decide(s)
	}
}

// decide hands the policy a block that has been read, once the hash has had it.
func (m *machine) decide(s *table.Slot) {
	if m.policy.hashes != nil && !m.policy.writes && s.HasWant && s.Sum != s.Want {
		m.notAsCopied(s)
	} else if !m.awaitHash(s) {
		m.policy.decide(m, s)
	}
}

// endStream shortens the job to where its source has ended.
func (m *machine) endStream(length int64) {
	switch {
	case length >= m.job.Length:
	case m.job.Unbounded:
		m.streamEnded = true
		m.ledger.Shorten(length)
	default:
		m.turn.Halt(fmt.Errorf("the source ended after %d of %d bytes", length, m.job.Length))
	}
}
