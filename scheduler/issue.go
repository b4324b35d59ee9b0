package scheduler

import (
	"cmp"
	"math"
	"slices"
	"time"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

const (
	autoRequests     = 256 // on each connection
	strainedRequests = 4

	minSparingConnections = 8
	maxSparingRoundTrip   = 60 * time.Millisecond
	blockingBytes         = 128 << 10
)

// enqueue adds a part to a slot.
func (m *machine) enqueue(s *slot, kind transport.Kind, bytes journal.Span) *part {
	p := m.table.newPart(s, kind, bytes)
	m.links[s.side].push(p)
	return p
}

func (l *link) push(p *part) {
	if p.slot.urgent {
		l.urgent = append(l.urgent, p)
	} else {
		l.queue = append(l.queue, p)
	}
}

// expedite moves a slot ahead of the background work.
func (m *machine) expedite(s *slot) {
	s.urgent = true
	l := &m.links[s.side]
	l.queue = slices.DeleteFunc(l.queue, func(p *part) bool {
		if p.slot == s {
			l.urgent = append(l.urgent, p)
		}
		return p.slot == s
	})
}

// issue turns a link's queued parts into operations, as far as its limits allow.
func (m *machine) issue(l *link) {
	switch l.state {
	case dropping:
		l.state = closing
		m.out.ops = append(m.out.ops, transport.Op{Kind: l.dropKind, Side: l.side})
	case checking:
		l.urgent = slices.DeleteFunc(l.urgent, func(p *part) bool { return p.slot.task == taskWitness && m.issuePart(l, p) })
	case ready:
		for _, queue := range [...]*[]*part{&l.urgent, &l.queue} {
			n := 0
			for n < len(*queue) && m.issuePart(l, (*queue)[n]) {
				n++
			}
			*queue = slices.Delete(*queue, 0, n)
		}
	default:
	}
}

// issuePart issues as much of p as it may, and reports whether that was all.
func (m *machine) issuePart(l *link, p *part) bool {
	for l.outstanding < m.requestLimit(l) && !m.needsOwnConnection(l, p) {
		if p.metered && !p.slot.urgent && !m.meter.open() {
			m.gauges.throttled = true
			m.reached(m.meter.opensAt())
			return false
		}
		n := m.longest(l, p)
		if p.bytes.Len() <= n {
			m.submit(l, p)
			return true
		}
		m.submit(l, m.table.cut(p, n))
	}
	return false
}

func (m *machine) requestLimit(l *link) int {
	connections := int(max(m.summary.Links[l.side].Connections, 1))
	limit := connections * cmp.Or(m.tuning.Requests, autoRequests)
	if l.state == ready && l.strain > strained {
		return min(limit, strainedRequests)
	}
	return limit
}

// needsOwnConnection reports whether a read must wait for a connection of its own. nbdkit 1.32
// aborts if a connection breaks while several replies wait to be sent on it, which
// would turn a dropped link into a dead server. Sharing starts only where the
// link needs more blocks in flight than there are connections.
func (m *machine) needsOwnConnection(l *link, p *part) bool {
	if l != m.src || p.kind != transport.Read || p.slot.urgent || m.tuning.Requests != 0 || l.info.RoundTrip > maxSparingRoundTrip {
		return false
	}
	open := m.summary.Links[l.side].Connections
	planned := open
	if !m.reached(l.since.Add(10*l.info.RoundTrip + idleWake)) {
		planned = int64(l.info.Connections) // the others may yet join
	}
	return planned >= minSparingConnections && l.window.product() < 0.7*float64(planned) &&
		l.weight+p.weight() > max(open, 1)*blockingBytes
}

// weight is how much of a connection a part takes up. Small replies fit in a
// socket's buffer together, so they do not wait.
func (p *part) weight() int64 {
	if p.kind != transport.Read {
		return 0
	}
	return min(p.bytes.Len(), blockingBytes)
}

// longest returns how much of p one request may carry. The cut falls on a
// multiple of the server's minimum block.
func (m *machine) longest(l *link, p *part) int64 {
	var limit int64
	switch p.kind {
	case transport.Read, transport.Write:
		limit = l.info.MaxRequest
		for _, bound := range [...]int64{m.tuning.RequestSize, l.maxRequest} {
			if bound > 0 {
				limit = min(limit, bound)
			}
		}
		if p.kind == transport.Write && l.window.local() && l.info.LocalWrite > 0 {
			limit = min(limit, l.info.LocalWrite)
		}
		if l.strain > strained && m.plan.Mode != Prepare {
			limit = min(limit, max(m.job.BlockSize>>(3*(l.strain-strained)), pageSize))
		}
		if p.metered && !p.slot.urgent {
			limit = min(limit, m.meter.portion())
		}
	case transport.Zero:
		limit = min(cmp.Or(l.info.MaxZero, l.info.MaxSpan), cmp.Or(l.maxZero, l.info.MaxSpan))
	default:
		return math.MaxInt64
	}
	unit := l.info.MinBlock
	if limit >= pageSize {
		unit = max(unit, pageSize)
	}
	return max(limit&^(unit-1), unit) - m.diskOffset(p)&(l.info.MinBlock-1)
}

func (m *machine) diskOffset(p *part) int64 {
	if p.slot.task == taskChore {
		return p.bytes.Start
	}
	return p.bytes.Start + m.job.Disks[p.slot.side].Offset
}

func (m *machine) submit(l *link, p *part) {
	s := p.slot
	p.tag += 1 << 32
	op := transport.Op{Kind: p.kind, Side: l.side, Flags: p.flags, Tag: p.tag, Offset: m.diskOffset(p), Length: p.bytes.Len()}
	switch p.kind {
	case transport.Read, transport.Write:
		op.Buf = s.at(p.bytes)
	case transport.Clone:
		op.From = p.bytes.Start + m.job.Disks[transport.Source].Offset
	case transport.Flush, transport.Stat:
		op.Offset = 0
	default:
	}
	if changes(p.kind) {
		invariant(s.gate <= m.synced, "a write follows its durable claim")
		m.transition(s, journal.Writing)
		l.stamping.last = false
	} else if s.phase == filling {
		m.transition(s, journal.Requesting)
	}
	if p.metered {
		m.meter.charge(p.bytes.Len())
	}
	p.outstanding, p.time = true, m.now
	l.outstanding++
	l.weight += p.weight()
	l.patience.owed[p.kind]++
	m.out.ops = append(m.out.ops, op)
}

// changes reports whether an operation of this kind changes the destination's bytes.
func changes(kind transport.Kind) bool {
	return kind == transport.Write || kind == transport.Zero || kind == transport.Clone
}

func (m *machine) sent(p *part) {
	if changes(p.kind) {
		m.transition(p.slot, journal.Confirming)
	} else if p.slot.phase == filling {
		m.transition(p.slot, journal.Reading)
	}
}

func (m *machine) transition(s *slot, stage journal.Stage) {
	if s.holdsBlocks() && s.fate == proceed && s.stage != stage && m.plan.Mode.writes() {
		s.stage = stage
		m.emit(journal.Event{Kind: journal.Transition, Span: s.blocks, Stage: stage})
	}
}
