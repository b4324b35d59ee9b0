package scheduler

import (
	"errors"
	"fmt"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

// flush starts a checkpoint if one is due.
func (m *machine) flush() {
	m.ledger.RecordResults()
	if !m.dst.Ready() || !m.ledger.BeginFlush(m.dst.flow.Pause(), m.clients.Unflushed || m.owesFlush(), m.clients.Hurry || m.owesFlush()) {
		return
	}
	m.clients.BeginFlush()
	if m.dst.Info.CanFlush {
		m.table.Enqueue(m.table.Open(table.Flush, destination), transport.Flush, journal.Span{})
	} else {
		m.flushed(nil) // the writes carried FUA, or an acknowledgement is all there is
	}
}

// owesFlush reports whether an older copy on the destination may still be only in its cache.
func (m *machine) owesFlush() bool {
	return m.plan.Adopts && m.ledger.Flushes == 0 && m.turn.Halting == nil
}

// flushed confirms what a flush covered or, if it failed, has that written again.
func (m *machine) flushed(err error) {
	if err == nil {
		m.adopting = m.adopting || m.owesFlush() && !m.ledger.State.Course.FlushFailed
		m.ledger.Flushed()
		m.clients.Flushed()
		m.dst.Progressed()
		return
	}
	m.clients.FlushFailed()
	m.rewind()
	if !m.ledger.State.Course.FlushFailed {
		m.ledger.Steer(func(c *journal.Course) { c.FlushFailed = true })
	}
	if m.ledger.FlushFailed(slowBackoff) >= m.tuning.Retries || permanent(errnoOf(err)) {
		m.turn.Abort(turn.Unfinished(err))
	} else {
		m.turn.Note("warning", destination.String(), fmt.Sprintf("%v; writing its data again", err))
	}
}

// rewind takes back every write that is not confirmed. NBD cannot tell a dropped
// link from a server that has restarted and lost its cache, and after a failed
// flush a second one may succeed over lost data.
func (m *machine) rewind() {
	if m.src.Info.Medium == transport.Stream && m.ledger.Unconfirmed() {
		m.turn.Abort(errors.New("the destination may have lost writes, and the source is a pipe, which cannot be read again"))
	}
	// A block that is still in its slot keeps its buffer, and is written again. A flush
	// from before the loss is cancelled too, and so confirms nothing.
	m.cancel(table.Rewrite, func(s *table.Slot) bool { return s.Side == destination && s.ReliesOnCache() })
	m.dst.extents.Reset(m.ledger.AllOwed()) // its map may have described the lost cache
	m.ledger.Rewind()                       // a block that was acknowledged has no buffer, so it is read again
	m.ledger.AbandonFlush()
	m.clients.Rewind()
}
