package scheduler

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// rewindDestination takes back every write that is not confirmed. NBD cannot
// tell a dropped link from a server that has restarted and lost its cache, and
// after a failed flush a second one may succeed over lost data.
func (m *machine) rewindDestination() {
	if m.src.info.Medium == transport.Stream && m.checkpoint.unconfirmed() {
		m.noWrites = true
		m.halt(errors.New("the destination may have lost writes, and the source is a pipe, which cannot be read again"))
	}
	m.cancel(rewrite, func(s *slot) bool {
		return s.side == transport.Destination && s.task != taskChore && s.task != taskStat && s.task != taskWitness && s.task != taskProbe &&
			(!s.holdsBlocks() || s.phase > gated)
	})
	// Its map may have described the lost cache.
	e := &m.dst.extents
	e.blocks, e.known, e.data, e.unasked = journal.RangeMap[knowledge]{}, 0, 0, m.todo.Clone()
	m.unwrite()
	m.checkpoint.underWay = false
	m.clients.requeue()
}

// hold is a write that a lost connection may yet deliver. Until it expires,
// nothing different is written over its bytes.
type hold struct {
	bytes journal.Span
	until time.Time
	// order is the last client write whose data it has; 0 for the source's, and
	// -1 for bytes that will never be written again.
	order int64
}

func (m *machine) holdBack(p *part) {
	if !changes(p.kind) {
		return
	}
	h := hold{bytes: p.bytes, until: m.now.Add(m.tuning.Timeout)}
	if s := p.slot; s.write != nil {
		h.order = s.write.order
	} else if len(s.bad) > 0 || s.fate == discard {
		h.order = -1
	}
	m.settlesAt = h.until
	// Only clients and spoilt blocks ever write anything different.
	if h.order != 0 || m.plan.Mode == Serve {
		m.holds = append(m.holds, h)
	}
}

// heldBack reports whether a write must wait; order is 0 unless it is a client's.
func (m *machine) heldBack(bytes journal.Span, order int64) bool {
	for len(m.holds) > 0 && m.reached(m.holds[0].until) {
		m.holds = m.holds[1:]
	}
	if m.firstGate > m.synced || m.plan.Hold > 0 && !m.reached(m.began.Add(m.plan.Hold)) {
		return true
	}
	return slices.ContainsFunc(m.holds, func(h hold) bool { return h.order < order && h.bytes.Overlaps(bytes) })
}

// reclaim takes back the parts that a lost generation will never answer.
func (m *machine) reclaim(l *link) {
	var unanswered []*part
	for _, p := range m.table.parts {
		if p.outstanding && p.slot.side == l.side {
			p.outstanding = false
			m.holdBack(p)
			unanswered = append(unanswered, p)
		}
	}
	l.queue = slices.Concat(unanswered, l.delayed, l.triage.suspects, l.queue)
	slices.SortStableFunc(l.queue, func(a, b *part) int { return cmp.Compare(a.bytes.Start, b.bytes.Start) })
	l.outstanding, l.weight, l.patience.owed, l.delayed, l.triage = 0, 0, [transport.Stat + 1]int{}, nil, triage{}
	m.cancel(discard, func(s *slot) bool {
		return s.side == l.side && (s.task == taskQuery || s.task == taskWitness || s.task == taskProbe)
	})
	for _, s := range m.table.live {
		if s.urgent {
			m.expedite(s)
		}
	}
}

// distrust takes back what came from a server that has broken the protocol: a
// stream that is out of step shows it only after the reply that it spoilt.
func (m *machine) distrust(l *link) {
	if l == m.src {
		m.lastRead = [len(m.lastRead)]journal.Witness{}
		m.unwrite()
	}
	if l == m.src || m.plan.Mode.checks() {
		m.cancel(discard, (*slot).holdsBlocks)
	}
}
