package scheduler

import (
	"fmt"
	"slices"
	"time"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// written is a run of blocks that the destination has acknowledged, or did not need.
type written struct {
	blocks  journal.Span
	content journal.Content // Uncertain if part of it could not be read
	sum     [1]journal.Sum
	witness journal.Witness
	changed bool
}

// checkpoint turns written blocks into confirmed ones. A flush covers just what
// was in waiting when it was queued.
type checkpoint struct {
	waiting, covered, spare []written
	// stored is all of those that are whole, for clients to read.
	stored       journal.RangeMap[bool]
	clientWrites bool // some are acknowledged, and not covered
	underWay     bool
	began, ended time.Time
	failures     int
	notBefore    time.Time

	// settled and witnesses are results that need no flush.
	settled   []journal.Event
	witnesses []journal.Witness
	tallied   time.Time

	justConfirmed bool // in this turn, so the store lacks the checksums
}

const (
	maxUnconfirmed = 32 << 10
	maxSettled     = 4 << 10
)

func (c *checkpoint) unconfirmed() bool { return len(c.waiting)+len(c.covered) > 0 }
func (c *checkpoint) full() bool        { return len(c.waiting) >= maxUnconfirmed }

func (m *machine) wrote(w written) {
	c := &m.checkpoint
	c.waiting = append(c.waiting, w)
	if m.plan.Mode == Serve && w.content != journal.Uncertain {
		c.stored.Set(w.blocks, true)
	}
}

// unwrite returns to the plan all that is written and not confirmed.
func (m *machine) unwrite() {
	c := &m.checkpoint
	for _, w := range slices.Concat(c.covered, c.waiting) {
		if w.content == journal.Uncertain {
			if parked, _ := m.parked.At(w.blocks.Start); !parked {
				continue // it has been taken up again since
			}
			m.parked.Clear(w.blocks)
		}
		m.giveBack(w.blocks)
	}
	c.waiting, c.covered, c.stored = c.waiting[:0], c.covered[:0], journal.RangeMap[bool]{}
}

// settle records a result that needs no flush, with the next checkpoint.
func (m *machine) settle(e journal.Event) {
	c := &m.checkpoint
	if e.Kind != journal.Attest {
		m.finish(e.Span)
	}
	if m.plan.Mode == Serve {
		m.emit(e) // clients must find every block either owed or confirmed
		m.gate()
		m.again()
		return
	}
	if e.Kind == journal.Attest {
		c.witnesses = append(c.witnesses, e.Witness) // apart, so that the runs can merge
		return
	}
	if n := len(c.settled); n > 0 && e.Sums == nil {
		if last := &c.settled[n-1]; last.Kind == e.Kind && last.Verdict == e.Verdict && last.Span.End == e.Span.Start {
			last.Span.End = e.Span.End
			return
		}
	}
	c.settled = append(c.settled, e)
}

func (m *machine) advanceCheckpoint() {
	c := &m.checkpoint
	last := m.halting != nil || m.todo.Len() == 0 && m.table.working() == 0
	if len(c.settled)+len(c.witnesses) > 0 && (last || len(c.settled)+len(c.witnesses) >= maxSettled || m.reached(c.tallied.Add(m.tuning.Checkpoint))) {
		m.emitSettled()
	}
	if c.underWay || m.dst.state != ready || len(c.waiting) == 0 && !c.clientWrites || !m.reached(c.notBefore) {
		return
	}
	hurry := last && len(c.waiting) > 0 || m.halting != nil || c.full() || m.clients.urgent
	if !hurry && !m.reached(c.ended.Add(m.pause())) {
		return
	}
	c.waiting, c.covered = c.covered[:0], c.waiting
	c.clientWrites, c.underWay, c.began = false, true, m.now
	m.clients.cover()
	if !m.dst.info.CanFlush {
		m.flushed(nil) // the writes carried FUA, or an acknowledgement is all there is
		return
	}
	s := m.table.open(taskFlush, transport.Destination)
	s.urgent = true
	m.enqueue(s, transport.Flush, journal.Span{})
}

// pause is the time between flushes. It starts short in every generation, and
// stays short on a link that has been short-lived, which would otherwise lose
// most of what it carries.
func (m *machine) pause() time.Duration {
	longest, age := m.tuning.Checkpoint, m.now.Sub(m.dst.since)
	if m.dst.life == 0 {
		return min(longest, max(longest/16, age/8))
	}
	if m.dst.strain > 0 {
		return 0
	}
	return min(longest, age/2, max(age, m.dst.life)/64)
}

func (m *machine) emitSettled() {
	c := &m.checkpoint
	for _, e := range c.settled {
		m.emit(e)
	}
	for _, w := range c.witnesses {
		m.emit(journal.Event{Kind: journal.Attest, Witness: w})
	}
	c.settled, c.witnesses = c.settled[:0], c.witnesses[:0]
	m.tally()
}

// flushed confirms what the flush covered.
func (m *machine) flushed(err error) {
	c := &m.checkpoint
	if err != nil {
		m.flushFailed(err)
		return
	}
	for i := range c.covered {
		m.confirm(&c.covered[i])
	}
	m.confirmClients()
	if len(c.covered) > 0 {
		// The events point into covered, which is reused no sooner than the next turn.
		c.covered, c.spare = c.spare[:0], c.covered
		c.justConfirmed = true
		m.tally()
	}
	c.underWay, c.ended, c.failures = false, m.now, 0
	m.dst.progressed()
	m.gauges.flushes++
	m.gauges.flushLatency = m.now.Sub(c.began)
	m.again()
}

func (m *machine) confirm(w *written) {
	if w.content == journal.Uncertain {
		return
	}
	e := journal.Event{Kind: journal.Confirm, Span: w.blocks, Content: w.content}
	if w.sum[0] != (journal.Sum{}) {
		e.Sums = w.sum[:]
	}
	m.emit(e)
	if w.witness.Bytes.Len() > 0 {
		m.emit(journal.Event{Kind: journal.Attest, Witness: w.witness, Changed: w.changed})
	}
	m.finish(w.blocks)
	m.checkpoint.stored.Clear(w.blocks)
	delete(m.wanted, w.blocks.Start)
}

func (m *machine) flushFailed(err error) {
	c := &m.checkpoint
	m.rewindDestination()
	if permanent(errnoOf(err)) || c.failures >= m.tuning.Retries {
		m.noWrites = true
		m.halt(unfinished(err))
		return
	}
	m.note("warning", transport.Destination.String(), fmt.Sprintf("%v; writing its data again", err))
	c.notBefore = m.now.Add(slowBackoff(c.failures))
	c.failures++
}

// tally records the totals, and asks for a sync.
func (m *machine) tally() {
	summary := m.summary
	m.emit(journal.Event{Kind: journal.Tally, Summary: &summary})
	m.checkpoint.tallied = m.now
	m.gate()
}
