package scheduler

import (
	"fmt"
	"time"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// triage tells unreadable ranges from an endpoint on which everything fails. A
// read that has used up its retries is a suspect. It is convicted as soon as
// another read succeeds, and probes make sure that there are other reads.
type triage struct {
	suspects    []*part
	probes      int       // outstanding
	anyAnswered bool      // in this round of probes
	outage      time.Time // since when whole rounds of probes have failed
	nextTry     time.Time
	lastGood    journal.Span
	writes      uint64 // that succeeded
}

const (
	probesPerRound = 8
	probePause     = 200 * time.Millisecond
	maxOutage      = 3 * time.Second
	// fanOut is how many pieces an unreadable range is narrowed into.
	fanOut = 16
	// maxBadRanges bounds what a source can make the journal hold.
	maxBadRanges = 1 << 16
)

func (m *machine) probe(l *link) {
	t := &l.triage
	if len(t.suspects) == 0 || t.probes > 0 || l.state != ready || !m.reached(t.nextTry) {
		return
	}
	for i := range probesPerRound {
		start := m.random.Int64N(m.job.Length)
		if i == 0 && t.lastGood.Len() > 0 {
			start = t.lastGood.Start
		}
		s := m.table.open(taskProbe, l.side)
		s.urgent, s.origin, s.buf = true, start, make([]byte, 1)
		m.enqueue(s, transport.Read, journal.Span{Start: start, End: start + 1})
		t.probes++
	}
}

func (m *machine) probed(s *slot) {
	l := &m.links[s.side]
	t := &l.triage
	t.anyAnswered = t.anyAnswered || s.err == nil
	if t.probes--; t.probes > 0 {
		return
	}
	alive := t.anyAnswered
	t.anyAnswered = false
	switch {
	case alive || len(t.suspects) == 0:
	case t.outage.IsZero():
		t.outage = m.now
		fallthrough
	case m.now.Sub(t.outage) < maxOutage:
		t.nextTry = m.now.Add(probePause)
	case m.dispensable(l):
		for len(t.suspects) > 0 {
			m.condemn(pop(&t.suspects))
		}
	default:
		m.halt(unfinished(fmt.Errorf("every read of the %s fails: %w", l.side, l.cause)))
	}
}

// readSucceeded proves a link alive, and so settles its suspects.
func (m *machine) readSucceeded(l *link, good *part) {
	t := &l.triage
	if good.slot.task == taskChore || good.slot.phase == padding {
		return
	}
	recovered := !t.outage.IsZero()
	t.lastGood, t.outage = good.bytes, time.Time{}
	for len(t.suspects) > 0 {
		switch p := pop(&t.suspects); {
		case recovered:
			p.tries = 0
			l.push(p)
		case l == m.src && m.plan.Mode.writes() && m.narrow(l, p):
		default:
			m.condemn(p)
		}
	}
}

// narrow cuts a failing read into smaller ones, unless it is a single page.
// Only pages are worth retrying: anything larger is narrowed again.
func (m *machine) narrow(l *link, p *part) bool {
	page := max(l.info.MinBlock, pageSize)
	if m.diskOffset(p)&(page-1)+p.bytes.Len() <= page {
		return false
	}
	step := max(page, (p.bytes.Len()/fanOut)&^(page-1))
	if p.tries = 0; step > page {
		p.tries = m.tuning.Retries
	}
	for {
		n := step - m.diskOffset(p)&(page-1)
		if n >= p.bytes.Len() {
			l.push(p)
			return true
		}
		l.push(m.table.cut(p, n))
	}
}

// condemn gives up on a read.
func (m *machine) condemn(p *part) {
	p.slot.bad = append(p.slot.bad, badRange{p.bytes, p.errno})
	m.retire(p)
}
