package flow

import (
	"time"
)

// meter measures a side's rate and its least latency. Their product is what keeps
// the path busy.
type meter struct {
	// InFlight is the weight, in bytes, of the requests that hold a Ticket.
	InFlight  int64
	delivered int64
	marks     [2]mark // older, newer

	// Rates are in bytes a second. Peaks are each over one request's life, and follow
	// a rise at once, but exaggerate when a lost packet has held replies up. They are
	// the best of this period and of the last, and means are of the last two whole ones.
	peaks, means [2]float64
	period       mark
	bestMean     float64 // since the last probe
	steady       bool    // the mean has once stopped rising
	restarted    bool    // this period has TCP's slow start in it
	least        time.Duration

	// A probe measures the least latency again with the queue drained, since a path or a server may really become slower.
	probing      bool
	probeAt      time.Time // its start, or the earliest for the next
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
	// ratePeriod, in least latencies, is long enough to even out what a lost packet holds up.
	ratePeriod = 5
	// periodSamples make the size of a request a small part of a period.
	periodSamples = 10
	// A probe costs about a latency of throughput, so they are a hundred apart, or this.
	probeEvery   = 3 * time.Second
	probeSamples = 4
)

// rate is the peak, as far as that is believable.
func (m *meter) rate() float64 {
	peak := max(m.peaks[0], m.peaks[1])
	if !m.steady {
		return peak
	}
	return min(peak, 1.5*m.mean())
}

// mean is the rate over whole periods, once they have caught up with it.
func (m *meter) mean() float64 {
	if !m.steady {
		return m.rate()
	}
	return max(m.means[0], m.means[1])
}

func (m *meter) enter(now time.Time, weight int64) Ticket {
	if now.Sub(m.marks[1].time) >= minSample {
		m.marks[0], m.marks[1] = m.marks[1], mark{now, m.delivered}
	}
	if now.Sub(m.marks[0].time) > 4*minSample {
		m.marks[0] = mark{now.Add(-minSample), m.marks[1].delivered}
	}
	m.InFlight += weight
	return Ticket{weight, now, m.marks[0]}
}

// deliver counts a request that has succeeded. Its latency is a sample if it is timed.
func (m *meter) deliver(now time.Time, t Ticket, timed bool) {
	m.delivered += t.weight
	latency := now.Sub(t.entered)
	if latency <= 0 || !timed {
		return
	}
	if m.period.time.IsZero() {
		m.period, m.probeAt = mark{now, m.delivered}, now.Add(max(probeEvery, 10*m.least))
	}
	elapsed, bytes := now.Sub(m.period.time), m.delivered-m.period.delivered
	if elapsed > max(ratePeriod*m.least, 20*minSample) && (bytes >= periodSamples*t.weight || elapsed > probeEvery) {
		mean := float64(bytes) / elapsed.Seconds()
		if m.restarted {
			mean, m.restarted = max(mean, m.means[0]), false
		}
		m.steady, m.bestMean = m.steady || mean < rise*m.means[0], max(m.bestMean, min(mean, m.means[0]))
		m.peaks, m.means, m.period = [2]float64{0, m.peaks[0]}, [2]float64{mean, m.means[0]}, mark{now, m.delivered}
	}
	m.peaks[0] = max(m.peaks[0], float64(m.delivered-t.from.delivered)/now.Sub(t.from.time).Seconds())

	if m.probing && !t.entered.Before(m.probeAt) {
		if m.probeSamples == 0 || latency < m.probeLeast {
			m.probeLeast = latency
		}
		if m.probeSamples++; m.probeSamples == probeSamples {
			m.least, m.probing, m.probeAt, m.bestMean = m.probeLeast, false, now.Add(max(probeEvery, 100*m.probeLeast)), 0
		}
	}
	if m.least == 0 || latency < m.least {
		m.least = latency
	}
}

// settle ends the opening at the present rate, before the queue's overflow blurs it.
func (m *meter) settle(now time.Time) {
	if rate := m.rate(); !m.steady && rate > 0 {
		m.steady, m.means, m.period = true, [2]float64{rate, rate}, mark{now, m.delivered}
	}
}

// probeIf starts a probe, if it is wanted and its time has come.
func (m *meter) probeIf(now time.Time, wanted bool) {
	if wanted && !m.probing && !m.probeAt.IsZero() && !now.Before(m.probeAt) {
		m.probing, m.probeAt, m.probeSamples = true, now, 0
	}
}

// interrupt keeps an outage, and TCP's start after it, out of the measurements.
func (m *meter) interrupt(now time.Time) {
	if m.period.time.IsZero() {
		return
	}
	m.period, m.probing, m.restarted = mark{now, m.delivered}, false, true
	if settled := now.Add(3 * ratePeriod * m.least); m.probeAt.Before(settled) {
		m.probeAt = settled
	}
}
