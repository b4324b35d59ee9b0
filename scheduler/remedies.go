package scheduler

import (
	"bytes"
	"strings"
	"syscall"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/transport"
)

// Some destinations take each cluster only once, and only whole: a compressed qcow2
// until it is zeroed, and a streamOptimized VMDK for good. They say so with the same
// errors as any other, so the remedies follow a write that is refused this often,
// or as often as Tuning.Retries allows.
const refusalsToRemedy = 3

// tryRemedy reports whether a refused request's block is to be written in another way.
func (m *machine) tryRemedy(r *table.Request) bool {
	s := r.Slot
	if !r.Changes() || s.Task != table.Block || m.dst.Info.Medium != transport.Export || permanent(r.Errno) ||
		r.Refusals < min(refusalsToRemedy, m.tuning.Retries+1) || s.Remedy == table.WriteRest {
		return false
	}
	if r.Errno == syscall.EINVAL {
		m.dst.RefusesPart()
	}
	if !m.ledger.State.Course.Cleared {
		m.ledger.Steer(func(c *journal.Course) { c.Cleared = true })
	}
	s.Remedy, s.Gate = s.Remedy+1, m.turn.Gate()
	m.table.Withdraw(r, table.Rewrite)
	return true
}

func (m *machine) aligned(s *table.Slot) journal.Span {
	return m.dst.Align(s.Bytes, m.job.Disks[destination].Offset)
}

// padded follows beginWrite's reads. A remedy needs one more, of what the destination holds.
func (m *machine) padded(s *table.Slot) {
	if s.Diff.Holds == table.HoldsChanges && (s.Remedy != table.NoRemedy || !m.takesPages()) {
		m.readWhole(s)
		return
	}
	if s.Filled {
		s.Sum = block.Sum(s.At(s.Bytes))
	}
	if s.Remedy == table.NoRemedy {
		m.write(s)
		return
	}
	s.Phase, s.Found = table.Comparing, block.Buffer{Memory: make([]byte, len(s.Memory)), Origin: s.Origin}
	m.table.Enqueue(s, transport.Read, m.aligned(s))
}

// compared clears just the clusters with data, since zeroing an empty one may use up
// its one write. Bytes that exist only there are never put at risk.
func (m *machine) compared(s *table.Slot) {
	if s.Remedy == table.ClearFirst && m.dst.CanZero() && len(s.Bad) == 0 && m.aligned(s) == s.Bytes {
		s.Phase, s.Durable = table.Clearing, block.Pages{}
		s.Clusters(s.Bytes, s.Found.HasData, func(run journal.Span) { m.table.Enqueue(s, transport.Zero, run) })
	}
	if s.Idle() {
		m.write(s)
	}
}

// writeClusters is write under a remedy. What already reads right is left alone only
// as the last resort, and only if a flush can vouch for it.
func (m *machine) writeClusters(s *table.Slot, flags transport.Flags) {
	trusted := s.Remedy == table.WriteRest && m.dst.Info.CanFlush && !m.ledger.State.Course.FlushFailed
	needed := func(cluster journal.Span) bool { return !trusted || !bytes.Equal(s.At(cluster), s.Found.At(cluster)) }
	s.Clusters(m.aligned(s), needed, func(run journal.Span) { m.table.Enqueue(s, transport.Write, run).Flags = flags })
}

// seemsTaken reports whether a write has failed over data that no remedy could remove.
func seemsTaken(r *table.Request) bool {
	return r.Slot.Remedy == table.WriteRest && r.Changes() && !permanent(r.Errno) && r.Slot.Found.HasData(r.Bytes)
}

// saysTaken recognises QEMU's own words for that, which a helper's error quotes. It is then no outage.
func saysTaken(err error) bool { return strings.Contains(err.Error(), "write to allocated cluster") }
