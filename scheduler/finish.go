package scheduler

import (
	"errors"
	"fmt"
	"slices"
	"time"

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

// halt winds the plan down. The first real failure is the one that is reported.
func (m *machine) halt(err error) {
	if m.halting == nil {
		m.deadline = m.now.Add(haltGrace)
		m.clients.progressed = m.now
	}
	if m.halting == nil || errors.Is(m.halting, ErrStopped) {
		m.halting = err
	}
}

// draining reports whether a halt waits for writes that clients were promised.
func (m *machine) draining() bool { return len(m.clients.queue) > 0 && !m.noWrites }

// conclude ends the plan if there is nothing more to wait for.
func (m *machine) conclude() {
	c := &m.checkpoint
	settled := !c.unconfirmed() && !c.underWay && len(c.settled) == 0
	switch {
	case m.halting != nil:
		m.cancel(discard, func(s *slot) bool { return s.holdsBlocks() && !s.urgent && s.phase < writing })
		if m.draining() && !m.reached(m.clients.progressed.Add(drainGrace+m.plan.Hold)) {
			return
		}
		if m.dst.state == ready && (!settled || m.writesInFlight() || !m.destinationStamped()) && !m.reached(m.deadline) {
			return
		}
		// Some servers take badly to a client that leaves in the middle of replies.
		if m.answersDue() && !m.reached(m.deadline.Add(partingGrace-haltGrace)) {
			return
		}
		m.end(m.haltResult())
	case m.plan.Mode == Serve:
		m.releaseSource()
	case m.plan.Mode == Prepare:
		if m.allReady() && m.chore == len(m.plan.Chores) {
			m.end(nil)
		}
	case m.todo.Len() > 0 || m.table.working() > 0 || !settled:
	case m.plan.Recheck && !m.allReady():
	case !m.sourceHeld() || !m.destinationStamped():
	case m.parked.Len() > 0:
		m.end(m.unreadableResult())
	default:
		m.end(nil)
	}
}

func (m *machine) answersDue() bool {
	due := func(l *link) bool { return l.outstanding > 0 && l.info.Medium == transport.Export }
	return due(m.src) || due(m.dst)
}

func (m *machine) writesInFlight() bool {
	return slices.ContainsFunc(m.table.parts, func(p *part) bool { return p.outstanding && changes(p.kind) })
}

func (m *machine) haltResult() error {
	if n := len(m.clients.queue); n > 0 {
		cause := m.halting
		if errors.Is(cause, ErrStopped) && m.gauges.troubled != nil {
			cause = m.gauges.troubled.cause
		}
		return unfinished(fmt.Errorf("%d writes that clients had not flushed may be lost: %w", n, cause))
	}
	return m.halting
}

func (m *machine) unreadableResult() error {
	if m.plan.Mode != Copy {
		return unfinished(fmt.Errorf("part of the source is unreadable: %w", m.unreadable))
	}
	return unfinished(fmt.Errorf("%d bytes of the source are unreadable, and all the rest is copied: %w", m.state.Bad.Total(), m.unreadable))
}

func (m *machine) end(err error) {
	if len(m.checkpoint.settled) > 0 {
		m.emitSettled()
	}
	m.recordDestinationStamp()
	if m.plan.Mode.writes() {
		m.summary.Unsettled = m.writesInFlight() || m.now.Before(m.settlesAt)
	}
	if m.plan.Mode != Prepare {
		m.tally()
	}
	m.out.done, m.out.err = true, err
}
