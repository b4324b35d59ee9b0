package flow

import "time"

// window measures a side's best recent rate and its least latency. Their product
// is what keeps the path busy. TCP is the congestion controller, so a latency that
// rises is never taken as a reason to hold back.
type window struct {
	// InFlight is the weight, in bytes, of the requests that hold a Ticket.
	InFlight  int64
	delivered int64
	marks     [2]mark // older, newer

	rates    [2]float64 // bytes a second: the best of this period, and of the last
	periodAt time.Time
	least    time.Duration
	queued   bool // some request has waited in a queue

	// The least latency is measured again now and then, with the queue drained,
	// since a path or a server may really become slower.
	probeAt      time.Time
	probeLeast   time.Duration
	probeSamples int
}

// mark is a count of delivered bytes at a time.
type mark struct {
	time      time.Time
	delivered int64
}

// Ticket is a request's place in a window.
type Ticket struct {
	weight  int64
	entered time.Time
	from    mark
}

const (
	// minSample is the shortest time over which a rate means anything.
	minSample = 5 * time.Millisecond
	// ratePeriod, in least latencies, is long enough for TCP to start again.
	ratePeriod = 8
	// A probe costs about a latency of throughput, so they are a hundred apart, or this.
	probeEvery   = 3 * time.Second
	probeSamples = 4
)

func (w *window) rate() float64 { return max(w.rates[0], w.rates[1]) }

func (w *window) probing(now time.Time) bool { return !w.probeAt.IsZero() && !now.Before(w.probeAt) }

func (w *window) enter(now time.Time, weight int64) Ticket {
	if now.Sub(w.marks[1].time) >= minSample {
		w.marks[0], w.marks[1] = w.marks[1], mark{now, w.delivered}
	}
	if now.Sub(w.marks[0].time) > 4*minSample {
		w.marks[0] = mark{now.Add(-minSample), w.marks[1].delivered}
	}
	w.InFlight += weight
	return Ticket{weight, now, w.marks[0]}
}

// deliver counts a request that has succeeded. Its latency is a sample if it is timed.
func (w *window) deliver(now time.Time, t Ticket, timed bool) {
	w.delivered += t.weight
	latency := now.Sub(t.entered)
	if latency <= 0 || !timed {
		return
	}
	if now.Sub(w.periodAt) > max(ratePeriod*w.least, 20*minSample) {
		w.rates, w.periodAt = [2]float64{0, w.rates[0]}, now
	}
	w.rates[0] = max(w.rates[0], float64(w.delivered-t.from.delivered)/now.Sub(t.from.time).Seconds())

	switch {
	case w.probeAt.IsZero():
		w.probeAt = now.Add(max(probeEvery, 10*w.least))
	case !t.entered.Before(w.probeAt):
		if w.probeSamples == 0 || latency < w.probeLeast {
			w.probeLeast = latency
		}
		if w.probeSamples++; w.probeSamples == probeSamples {
			w.least, w.probeSamples, w.probeAt, w.queued = w.probeLeast, 0, now.Add(max(probeEvery, 100*w.probeLeast)), true
		}
	}
	if w.least == 0 || latency < w.least {
		w.least = latency
	}
	w.queued = w.queued || latency > 2*w.least
}
