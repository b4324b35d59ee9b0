package flow

import "time"

// window sizes the number of blocks that one side has in flight. It follows the
// product of the best recent rate and the least latency: latency that rises
// without more throughput is a queue, and does not widen it.
type window struct {
	Busy      int
	delivered int64
	marks     [2]mark // older, newer

	rates    [2]float64 // blocks a second: the best of this period, and of the last
	periodAt time.Time
	least    time.Duration
	queueing bool // the last latency was well above the least

	// The least latency is measured again now and then, with the queue drained,
	// since a path may really become slower.
	probeAt      time.Time
	probeLeast   time.Duration
	probeSamples int
}

// mark is a count of deliveries at a time.
type mark struct {
	time      time.Time
	delivered int64
}

// Ticket is a slot's place in a window.
type Ticket struct {
	held    bool
	entered time.Time
	from    mark
}

const (
	maxFirstWindow  = 8
	firstBlockEvery = 12 * time.Millisecond
	probeSamples    = 4
	minWindow       = 2
	// A server that answers within localLatency shares our CPUs, and it takes
	// localWindow blocks to keep them all busy.
	localLatency = time.Millisecond
	localWindow  = 4
	// Within quickLatency, more than maxQuickWindow blocks would only take memory.
	quickLatency   = 5 * time.Millisecond
	maxQuickWindow = 8
	slowBlock      = 50 * time.Millisecond
	// jitter is allowed for in the latency, since hosts do not run at once what is ready.
	jitter = 4 * time.Millisecond
	// minSample is the shortest time over which a rate means anything.
	minSample  = 5 * time.Millisecond
	probeEvery = 3 * time.Second
)

// limit returns how many blocks may be in flight. A gentle window keeps hardly
// any queue, at some cost in throughput.
func (w *window) limit(now time.Time, roundTrip time.Duration, gentle bool) int {
	if w.least == 0 {
		// The first blocks give the least latency, so they must not queue
		// behind each other for longer than the round trip takes anyway.
		first := 1 + int(roundTrip/firstBlockEvery)
		if gentle {
			return min(first, minWindow)
		}
		return min(first, maxFirstWindow)
	}
	product := w.product()
	limit := int(3*product) + minWindow
	switch {
	case !now.Before(w.probeAt):
		limit = int(product/2) + 1
	case gentle:
		limit = max(int(1.25*product)+1, minWindow)
	case w.local():
		limit = max(int(1.5*product)+minWindow, localWindow)
	case w.queueing:
		limit = int(1.5*(product+w.rate()*min(2*w.least, jitter).Seconds())) + minWindow
	}
	if w.least < quickLatency {
		return min(limit, maxQuickWindow)
	}
	return limit
}

func (w *window) rate() float64 { return max(w.rates[0], w.rates[1]) }

// product is how many blocks keep the path busy.
func (w *window) product() float64 { return w.rate() * w.least.Seconds() }

func (w *window) local() bool { return 0 < w.least && w.least < localLatency }

// Enter gives a block a place in the window.
func (w *window) Enter(now time.Time, t *Ticket) {
	if now.Sub(w.marks[1].time) >= minSample {
		w.marks[0], w.marks[1] = w.marks[1], mark{now, w.delivered}
	}
	if now.Sub(w.marks[0].time) > 4*minSample {
		w.marks[0] = mark{now.Add(-minSample), w.marks[1].delivered}
	}
	w.Busy++
	*t = Ticket{held: true, entered: now, from: w.marks[0]}
}

// Leave frees its place, if it has one.
func (w *window) Leave(now time.Time, t *Ticket, delivered bool) {
	if !t.held {
		return
	}
	t.held = false
	w.Busy--
	latency := now.Sub(t.entered)
	if !delivered || latency <= 0 {
		return
	}
	w.delivered++
	if now.Sub(w.periodAt) > max(4*w.least, 20*minSample) {
		w.rates, w.periodAt = [2]float64{0, w.rates[0]}, now
	}
	rate := float64(w.delivered-t.from.delivered) / now.Sub(t.from.time).Seconds()
	w.rates[0] = max(w.rates[0], rate)

	switch {
	case w.least == 0:
		w.endProbe(now, latency)
	case !t.entered.Before(w.probeAt):
		if w.probeSamples == 0 || latency < w.probeLeast {
			w.probeLeast = latency
		}
		if w.probeSamples++; w.probeSamples == probeSamples {
			if w.probeLeast > 2*w.least {
				w.rates = [2]float64{rate, 0}
			}
			w.endProbe(now, w.probeLeast)
		}
	}
	w.least = min(w.least, latency)
	w.queueing = latency > w.least+w.least/2
}

func (w *window) endProbe(now time.Time, least time.Duration) {
	w.least, w.probeSamples = least, 0
	w.probeAt = now.Add(max(probeEvery, 100*least))
}
