package scheduler

import (
	"fmt"
	"time"

	"nbdcpy/transport"
)

// patience is how long a link may stay quiet. It is learnt for each kind of
// request, since a server may be honestly slow at one and quick at the rest.
type patience struct {
	owed  [transport.Stat + 1]int
	extra [transport.Stat + 1]time.Duration // beyond --timeout
}

const maxPatience = 6 * time.Hour

// watch drops a link that owes a reply and has been quiet for too long.
func (m *machine) watch(l *link) {
	if l.quiet == 0 || l.outstanding == 0 {
		return
	}
	p := &l.patience
	limit := m.tuning.Timeout
	for kind, owed := range p.owed {
		if owed > 0 {
			limit = max(limit, m.tuning.Timeout+p.extra[kind])
		}
	}
	if !m.reached(m.now.Add(limit - l.quiet)) {
		return
	}
	for kind, owed := range p.owed {
		if owed > 0 {
			p.extra[kind] = min(3*limit, maxPatience) - m.tuning.Timeout
		}
	}
	if p.owed[transport.Zero] > 0 {
		l.zeroBlocks = max(l.zeroBlocks/8, 1)
	}
	if p.owed[transport.Allocation]+p.owed[transport.Dirty] > 0 {
		l.extents.shrink()
	}
	m.drop(l, transport.Drop, fmt.Errorf("no byte moved for %s", l.quiet.Round(time.Millisecond)))
}

// answered lets patience fall back towards what requests really take.
func (p *patience) answered(kind transport.Kind, latency, timeout time.Duration) {
	if extra := p.extra[kind]; extra > 0 {
		p.extra[kind] = min(extra, max(3*latency-timeout, extra/2))
	}
}
