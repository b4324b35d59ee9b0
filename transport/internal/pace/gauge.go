package pace

import "time"

// Reading is what one connection shows of the way to its peer.
type Reading struct {
	// Delivered counts the bytes that have arrived at either end, ever.
	Delivered int64
	// RoundTrip is that of the latest of them, and Least the shortest ever. Either may be unknown, and 0.
	RoundTrip, Least time.Duration
	// Losses counts our packets that were lost. A receiver sees gaps too, but not how many packets made them.
	Losses int64
	// Sends says that most of the bytes are ours, so that Losses would show an overflow.
	Sends bool
	// Buffered says that the round trip includes a wait in our own socket, which loss makes long.
	Buffered bool
	// Served says that the round trip includes a server's work on a request.
	Served bool
}

// Gauge takes a Reading. It must not wait, nor call the Pacer.
type Gauge func() Reading

// Watch adds a connection. Its gauge is not called any more once forget has returned.
func (p *Pacer) Watch(gauge Gauge) (forget func()) {
	w := &watched{gauge: gauge}
	p.budget.mu.Lock()
	defer p.budget.mu.Unlock()
	if p.gauges.all == nil {
		p.gauges.all = map[*watched]struct{}{}
	}
	p.gauges.all[w] = struct{}{}
	return func() {
		p.budget.mu.Lock()
		defer p.budget.mu.Unlock()
		delete(p.gauges.all, w)
	}
}

type watched struct {
	gauge             Gauge
	delivered, losses int64
}

// gauges are those of a Pacer's connections.
type gauges struct {
	all       map[*watched]struct{}
	sampledAt time.Time
}

// sample returns one Reading for all: what was delivered since the last one, and the quickest
// round trip of that. A queue holds up every packet, and a host's delays only some.
func (g *gauges) sample(now time.Time, interval time.Duration) (sum Reading, taken bool) {
	if now.Sub(g.sampledAt) < interval {
		return sum, false
	}
	g.sampledAt = now
	for w := range g.all {
		if r := w.gauge(); r.Delivered > w.delivered {
			w.delivered, sum.Delivered = r.Delivered, sum.Delivered+r.Delivered-w.delivered
			sum.RoundTrip, sum.Least = Lower(sum.RoundTrip, r.RoundTrip), Lower(sum.Least, Lower(r.Least, r.RoundTrip))
			w.losses, sum.Losses = r.Losses, sum.Losses+r.Losses-w.losses
			sum.Sends, sum.Buffered, sum.Served = sum.Sends || r.Sends, sum.Buffered || r.Buffered, sum.Served || r.Served
		}
	}
	return sum, sum.Delivered > 0
}
