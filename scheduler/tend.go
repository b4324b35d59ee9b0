package scheduler

import (
	"errors"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/ledger"
	"nbdcpy/scheduler/internal/link"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/transport"
)

// tend connects a side that is down, and watches one that is up.
func (m *machine) tend(side *side, health transport.Health) {
	if left := m.ledger.LeftBytes; left != m.gauges.leftBytes[side.Side] {
		m.gauges.leftBytes[side.Side] = left
		side.Excuse()
	}
	if t := &m.ledger.Totals; m.job.Pass > 1 || side == m.src && t.ReadBytes > 0 || side == m.dst && t.WrittenBytes+t.ZeroedBytes > 0 {
		side.Worked = true
	}
	side.Tend(health, m.turn.Halting == nil || m.draining(), m.resting())
	if !side.Needed {
		return
	}
	if side.TimedOut() && (side.Owes(transport.Allocation) || side.Owes(transport.Dirty)) {
		side.extents.TimedOut()
	}
	if m.job.Length > 0 && m.policy.start != nil && side.PingDue() {
		m.table.Read(table.Ping, side.Side, journal.Span{End: 1}, make([]byte, 1))
	}
	m.table.RetryDue(side.Side, &m.turn)
	side.salvage.Probe()
}

// welcome lets the caller turn a new generation away, and otherwise checks it as the plan says.
func (m *machine) welcome(side *side) {
	if m.admits != nil {
		if err := m.admits(side.Side, side.Info); err != nil {
			side.Ban(err)
			return
		}
	}
	m.checkIdentity(side)
}

// checkIdentity makes sure that a side leads to the job's disk. Nothing else is
// issued on it meanwhile.
func (m *machine) checkIdentity(side *side) {
	scrutiny := m.plan.Sides[side.Side]
	if side.passed = scrutiny; !side.Met {
		side.passed = ByWitnesses // the caller knows what it has asked of the first
	}
	expected := link.Expected{
		Disk: m.job.Disks[side.Side], BySize: scrutiny > AnyDisk, Writable: side == m.dst && m.policy.writes,
		// Other jobs may have ranges further on in a file.
		MayGrow: scrutiny == ByWitnessesAlone || side == m.dst && m.job.Ranged && side.Info.Medium == transport.File,
	}
	if scrutiny >= ByWitnesses {
		expected.Witnesses = side.Witnesses(m.ledger.State, m.ledger.Proven)
	}
	for _, w := range side.Check(expected) {
		m.table.Read(table.Witness, side.Side, w.Bytes, make([]byte, w.Bytes.Len())).Witness = w
	}
}

// lost follows the end of a generation, or of an attempt to start one.
func (m *machine) lost(side *side, cause error) {
	violated := side.Lost(cause)
	side.salvage.Reset()
	m.table.Reclaim(side.Side, func(r *table.Request) {
		side.flow.Ended(r.Kind, r.Bytes.Len(), r.Ticket, false)
		if r.Slot.Task != table.Ping {
			side.Unanswered(r.Kind, diskOffset(m.job, r))
		}
		if r.Changes() {
			m.abandon(r)
		}
	})
	side.Blame(cause)
	m.cancel(table.Restart, func(s *table.Slot) bool {
		return s.Side == side.Side && (s.Task == table.Query || s.Task == table.Witness || s.Task == table.Probe || s.Task == table.Ping)
	})
	// A stream that is out of step shows it only after the reply that it has garbled.
	if violated && side == m.src {
		side.ForgetReads()
		m.ledger.Rewind()
	}
	if violated {
		all := side == m.src || side == m.policy.lead
		m.cancel(table.Restart, func(s *table.Slot) bool { return s.HoldsBlocks() && (all || s.Diff.Measured || len(s.Diff.Old) > 0) })
	}
	if side == m.dst && side.Needed {
		m.rewind()
	}
	if violated {
		m.ledger.ForgetLost()
	}
	if violated && side == m.policy.hashes && m.hashFound.Owed() {
		m.endHash(m.hashFound)
	}
}

// abandon notes a write that was lost with its link, and may still land.
func (m *machine) abandon(r *table.Request) {
	switch s := r.Slot; {
	case !s.HoldsBlocks():
		m.ledger.Abandon(r.Bytes, s.Version)
	case len(s.Bad) > 0 || s.Fate == table.Restart || s.Phase == table.Clearing: // its bytes are not those of s.Sum
		m.ledger.Abandon(r.Bytes, ledger.StandIn)
	default:
		m.ledger.AbandonCopy(r.Bytes, s.Blocks, s.Sum)
	}
}

// setUp starts the next of the plan's Chores once the last is done.
func (m *machine) setUp() {
	if m.setUpOps == len(m.plan.Chores) || m.table.Count(table.Setup) > 0 || !m.allReady() {
		return
	}
	op := m.plan.Chores[m.setUpOps]
	s := m.table.Open(table.Setup, op.Side)
	s.Buffer = block.Buffer{Memory: op.Buf, Origin: op.Offset}
	m.table.Enqueue(s, op.Kind, journal.Span{Start: op.Offset, End: op.Offset + op.Length}).Flags = op.Flags
}

// watchesSource reports whether the plan has yet to notice any change to its source file.
func (m *machine) watchesSource() bool {
	return m.policy.watches && m.src.Needed && !m.sourceChanged && m.ledger.State.Course.Stamps[source] != journal.Stamp{}
}

// stampMoved reports whether the source file is no longer as the pass found it.
func (m *machine) stampMoved() bool {
	was := m.ledger.State.Course.Stamps[source]
	return was != journal.Stamp{} && !m.job.Unchanged(was, journal.Stamp(m.src.Info.Stamp))
}

// watchSource acts on the source's latest stamp, and asks for the next in time.
func (m *machine) watchSource() {
	// The link may have been lost in the turn that brought the last stamp.
	if !m.watchesSource() || !m.src.Ready() && !m.src.StampIsFinal() {
		return
	}
	switch m.sourceChanged = m.stampMoved(); {
	case !m.sourceChanged:
		m.stat(m.src, false)
	case m.ledger.State.Course.AllowChanges:
		m.turn.Note("warning", source.String(), "the source file has changed during the pass, so the copy may mix its old and new content")
	default:
		m.ledger.Steer(func(c *journal.Course) { c.Stage = journal.Stale })
		m.turn.Halt(Classify(ErrDiffers, errors.New("the source file has changed during the pass, so the copy would mix its old and new content")))
	}
}

// stat asks for a side's stamp if that is due, and reports whether it has one from after the plan's work.
func (m *machine) stat(side *side, final bool) bool {
	if side.StampDue(final) {
		m.table.Enqueue(m.table.Open(table.Stat, side.Side), transport.Stat, journal.Span{})
		m.turn.Again()
	}
	return side.StampIsFinal()
}
