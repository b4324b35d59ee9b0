package scheduler

import (
	"errors"
	"fmt"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

const (
	// haltGrace is the time for the last checkpoint.
	haltGrace = 3 * time.Second
	// partingGrace is the time for reads that are no longer wanted.
	partingGrace = time.Second
	// drainGrace is the time that clients' queued writes may go without progress.
	drainGrace = 10 * time.Second
)

// LateWriteGrace is how long a write that one process abandoned is held to be
// able to land after another has started. The kernel resets a dead process's
// connections at once, so this is shorter than Tuning.Timeout.
const LateWriteGrace = 2 * time.Second

// draining reports whether a halt waits for writes that clients were promised.
func (m *machine) draining() bool { return m.clients.Draining() && !m.turn.NoWrites }

// conclude ends the plan if there is nothing more to wait for.
func (m *machine) conclude() {
	switch {
	case m.turn.Halting != nil:
		m.done, m.result = m.windDown(), m.turn.Halting
	case m.policy.serves:
		m.releaseSource()
	case m.policy.start == nil:
		m.done = m.allReady() && m.setUpOps == len(m.plan.Chores) && m.look() && m.part()
	default:
		// Until all is settled, a rewind may have the source read again.
		lastReadDone := !m.ledger.Busy() && m.ledger.Settled() && !m.src.salvage.Pending() && (!m.plan.Recheck || m.allReady())
		lastReadDone = lastReadDone && !m.owesFlush() && (m.hasher == nil || !m.hasher.HasZeroes())
		m.done = lastReadDone && (!m.watchesSource() || m.stat(m.src, true)) && m.closeDestination()
	}
	if !m.done || m.policy.start == nil {
		return
	}
	switch atRisk := m.clients.AtRisk(); {
	case atRisk != "":
		if side := latestTrouble(&m.sides); errors.Is(m.result, ErrStopped) && side != nil {
			m.result = side.Cause
		}
		m.result = turn.Unfinished(fmt.Errorf("%s may be lost: %w", atRisk, m.result))
	case m.result == nil:
		m.result = m.reportUnreadable()
	}
	if m.policy.lists && m.result == nil {
		m.endSurvey()
	}
	// The path may have come to lead to another file, which the journal must not take for the job's.
	if id := m.ledger.State.Course.Stamps[destination].ID; m.stampsDestination() && m.dst.StampIsFinal() && (id == "" || id == m.dst.Info.Stamp.ID) {
		m.ledger.Steer(func(c *journal.Course) { c.Stamps[destination] = journal.Stamp(m.dst.Info.Stamp) })
	}
	m.ledger.Close(m.table.WritesInFlight() || m.clients.Draining())
}

// stampsDestination reports whether the journal is to say how the plan left a
// destination file. It cannot if other jobs may have ranges in it.
func (m *machine) stampsDestination() bool {
	return m.policy.writes && !m.job.Ranged && m.dst.Ready() && m.dst.Info.Stamp.ID != ""
}

// closeDestination asks for the destination's last stamp once all writes are confirmed, and reports whether that is done.
func (m *machine) closeDestination() bool {
	return m.ledger.Settled() && !m.table.WritesInFlight() && (!m.stampsDestination() || m.stat(m.dst, true))
}

// windDown stops the background work, and reports whether the rest has ended or run out of time.
func (m *machine) windDown() bool {
	m.cancel(table.Restart, func(s *table.Slot) bool { return s.HoldsBlocks() && !s.Urgent && s.Phase < table.Writing })
	t := &m.turn
	if drained := drainGrace + m.plan.Hold; m.draining() && (!t.Reached(t.HaltedAt.Add(drained)) || !t.Reached(m.clients.ReleasedAt.Add(drained))) {
		return false
	}
	if m.dst.Ready() && !m.closeDestination() && !t.Reached(t.HaltedAt.Add(haltGrace)) {
		return false
	}
	// Some servers take badly to a client that leaves in the middle of replies.
	owes := func(s *side) bool { return s.Outstanding > 0 && s.Info.Medium == transport.Export }
	return !owes(m.src) && !owes(m.dst) || t.Reached(t.HaltedAt.Add(partingGrace))
}
