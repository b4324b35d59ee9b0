package scheduler

import (
	"slices"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/ledger"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/transport"
)

// Spot is a page that a Prepare plan holds against a checksum.
type Spot struct {
	Side    transport.Side
	Witness journal.Witness
	// AskBitmap also asks the source's dirty bitmap about the page.
	AskBitmap bool

	// The plan sets Failed if the side does not answer for the page, and Marked if the bitmap has any of it.
	Failed, Differs, Marked bool
}

// look asks for all the plan's stamps and spots at once, so that they share a round trip.
// It reports whether they are in.
func (m *machine) look() bool {
	if !m.looking {
		m.looking = true
		for i := range m.plan.Spots {
			m.askSpot(i)
		}
	}
	done := m.table.Count(table.Spot) == 0
	for i, wanted := range m.plan.Stats {
		done = (!wanted || m.stat(&m.sides[i], true)) && done
	}
	return done
}

func (m *machine) askSpot(i int) {
	spot := &m.plan.Spots[i]
	side, bytes := &m.sides[spot.Side], spot.Witness.Bytes
	s := m.table.Open(table.Spot, spot.Side)
	if s.Bytes, s.Version = bytes, ledger.Version(i); side.Info.CanSum && (side == m.dst || !m.used.Given()) {
		s.Summing, s.SumUnit = s.Digest[:], bytes.Len()
		m.table.Enqueue(s, transport.Sum, bytes)
	} else {
		s.Buffer = block.Buffer{Memory: make([]byte, bytes.Len()), Origin: bytes.Start}
		m.table.Enqueue(s, transport.Read, bytes)
	}
	if spot.AskBitmap {
		m.table.Enqueue(s, transport.Dirty, bytes)
	}
	m.turn.Again()
}

// marked takes in the bitmap's answer. What it leaves out may be marked.
func (m *machine) marked(s *table.Slot, answer []transport.Extent) {
	m.plan.Spots[s.Version].Marked = !slices.Equal(answer, []transport.Extent{{Length: s.Bytes.Len(), Empty: true}})
}

func (m *machine) spotted(s *table.Slot) {
	switch spot := &m.plan.Spots[s.Version]; {
	case s.Err != nil || s.SumFailed:
		spot.Failed = true
	case s.Summing != nil:
		spot.Differs = s.Summing.At(0) != spot.Witness.Sum
	default:
		if s.Side == source {
			m.used.Blank(&s.Buffer, s.Bytes)
		}
		spot.Differs = block.Sum(s.Memory) != spot.Witness.Sum
	}
}

// see keeps a side's Info up to date with what a completion shows of its disk.
func (s *side) see(c *transport.Completion) {
	if c.Stamp != nil {
		s.Info.Stamp = *c.Stamp
	}
	if seen := c.Sight; seen != nil {
		s.Info.Identity, s.Info.Writer, s.Info.Custody = seen.Identity, seen.Writer, seen.Custody
	}
}

// part releases the destination if the plan asks for that, and reports whether it is done.
func (m *machine) part() bool {
	if m.plan.Parts {
		m.dst.Drop(transport.Release, nil)
	}
	return !m.plan.Parts || m.dst.Down()
}
