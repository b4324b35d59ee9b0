package scheduler

import (
	"time"

	"nbdcpy/transport"
)

// answered handles the end of an operation.
func (m *machine) answered(l *link, p *part, c *transport.Completion) {
	s, latency := p.slot, m.now.Sub(p.time)
	p.outstanding = false
	l.outstanding--
	l.weight -= p.weight()
	l.patience.owed[p.kind]--
	if c.Err != nil {
		m.failed(l, p, c.Err)
		return
	}
	if s.task != taskWitness {
		l.patience.answered(p.kind, latency, m.tuning.Timeout)
	}
	if s.fate == proceed {
		m.succeeded(l, p, c, latency)
	}
	m.retire(p)
}

func (m *machine) succeeded(l *link, p *part, c *transport.Completion, latency time.Duration) {
	s, n := p.slot, p.bytes.Len()-c.Short
	if p.metered {
		m.gauges.movedBytes += n
	}
	switch p.kind {
	case transport.Read:
		m.readSucceeded(l, p)
		if !s.holdsBlocks() || s.phase > filling {
			return
		}
		if l == m.src && m.plan.Mode.writes() {
			m.summary.ReadBytes += n
		}
		if l == m.src || !m.plan.Mode.writes() {
			l.progressed()
		}
		if c.Short > 0 {
			m.streamEnded(p.bytes.Start + n)
		}
	case transport.Allocation, transport.Dirty:
		m.learn(l, s, c.Extents)
	case transport.Zero:
		m.summary.ZeroedBytes += n
		if s.task == taskZero {
			l.paceZeroes(s.blocks.Len(), latency)
		}
	case transport.Write, transport.Clone:
		m.summary.WrittenBytes += n
	case transport.Stat:
		l.info.Stamp = *c.Stamp
	case transport.Resize:
		if l.info.Missing = false; p.flags&transport.GrowOnly == 0 || n > l.info.Size {
			l.info.Size = n
		}
	default:
	}
	if changes(p.kind) {
		l.triage.writes++
		if p.flags&transport.FUA != 0 && s.task == taskBlock {
			s.durable.add(p.bytes.Start-s.origin, p.bytes.End-s.origin)
			l.progressed()
		}
	}
}
