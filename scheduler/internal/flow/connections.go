package flow

import (
	"time"

	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

// connections finds their number by trying: once the rate has stopped rising it
// asks for more, and keeps them only if the rate rises again. Loss needs many,
// because it limits each connection on its own.
type connections struct {
	wanted, proven int
	joinedBy       time.Time // those that are not open by then were refused

	// The period that is being measured, and the time in it with the window full.
	from    mark
	full    time.Duration
	wasFull bool
	seenAt  time.Time

	lastRate, rateToBeat float64
	periods              int // of this trial
	failures             int // of trials, in a row
	retryAt              time.Time
}

const (
	// A far destination starts with a few, which start up faster than one. A source
	// starts with enough for the care for nbdkit's abort.
	firstFarConnections = 4
	// growth makes three trials enough to reach the most.
	growth = 4
	// A rate has risen if it is this many times the one before.
	rise = 1.12
	// A period has some round trips, and enough requests for their size not to matter.
	periodRoundTrips = 4
	periodRequests   = 16
	farPeriod        = 200 * time.Millisecond
	// On a near link the rate is the CPUs', which varies more.
	nearPeriod = time.Second
	// A trial gets this many periods. After one that fails, the next waits for
	// retryPeriods, and twice as long each time.
	trialPeriods = 3
	retryPeriods = 8
)

// Connected starts a generation, with as many connections as the last one had.
func (f *Flow) Connected() {
	l, now := f.link, f.turn.Now
	f.periodAt = now // the rates of the last generation still count
	if f.far() && f.least == 0 {
		// No request has a fair latency while TCP starts, so the server is taken to be quick.
		f.least = l.Info.RoundTrip + l.Info.RoundTrip/8
	}
	if !f.probeAt.IsZero() && f.probeAt.Sub(now) < ratePeriod*f.least {
		f.probeAt, f.probeSamples = now.Add(ratePeriod*f.least), 0
	}
	switch {
	case l.Info.MaxConnections == 0:
		f.wanted, f.proven, f.joinedBy = l.Info.Connections, l.Info.Connections, f.joinDeadline()
		return
	case f.proven > 0:
	case l.Side == transport.Source && !l.Info.CanSum: // a far end is not nbdkit
		f.wanted = sparingConnections
	case f.far():
		f.wanted = firstFarConnections
	}
	f.wanted = min(max(f.wanted, 1), l.Info.MaxConnections)
	if f.proven == 0 || f.proven > f.wanted {
		f.proven = f.wanted
	}
	f.spread(f.wanted)
}

func (f *Flow) joinDeadline() time.Time { return f.turn.Now.Add(12*f.link.Info.RoundTrip + turn.Idle) }

func (f *Flow) spread(n int) {
	f.wanted, f.joinedBy, f.periods, f.lastRate, f.pending = n, f.joinDeadline(), 0, 0, true
	f.from, f.full = mark{f.turn.Now, f.delivered}, 0
}

func (f *Flow) open() int { return max(f.link.Health.Connections, 1) }

func (f *Flow) joining() bool { return f.open() < f.wanted && f.turn.Now.Before(f.joinedBy) }

// EndTurn measures the rate, and adds the operation that changes the number of connections if that is due.
func (f *Flow) EndTurn() {
	l, now := f.link, f.turn.Now
	if f.wasFull {
		f.full += now.Sub(f.seenAt)
	}
	f.wasFull, f.seenAt = f.InFlight >= f.Window(), now
	if !l.Ready() || f.joining() || f.probing(now) {
		f.from, f.full = mark{now, f.delivered}, 0
	} else if l.Info.MaxConnections > 1 {
		f.judge()
	}
	if f.pending && (l.Ready() || l.Checking()) {
		f.pending = false
		f.turn.Ops = append(f.turn.Ops, transport.Op{Kind: transport.Spread, Side: l.Side, Length: int64(f.wanted)})
	}
}

func (f *Flow) judge() {
	now, period := f.turn.Now, nearPeriod
	if f.far() {
		period = max(periodRoundTrips*f.link.Info.RoundTrip, farPeriod)
	}
	elapsed, bytes := now.Sub(f.from.time), f.delivered-f.from.delivered
	if elapsed < period || bytes < periodRequests*f.requestSize() {
		return
	}
	rate, last := float64(bytes)/elapsed.Seconds(), f.lastRate
	// More connections cannot help a side that waits for the other, or for --rate.
	bottleneck := f.full > elapsed/2
	f.from, f.full, f.lastRate, f.periods = mark{now, f.delivered}, 0, rate, f.periods+1
	switch trial := f.wanted > f.proven; {
	case trial && f.open() > f.proven && rate >= rise*f.rateToBeat:
		f.proven, f.failures = min(f.open(), f.wanted), 0
		if f.proven < f.wanted { // the server takes no more
			f.giveUp(elapsed)
		}
	case trial && f.periods >= trialPeriods:
		f.giveUp(elapsed)
	case !trial && bottleneck && rate < rise*last && f.open() == f.wanted && f.wanted < f.link.Info.MaxConnections && !now.Before(f.retryAt):
		f.rateToBeat = max(rate, last)
		f.spread(min(growth*f.wanted, f.link.Info.MaxConnections))
	}
}

func (f *Flow) giveUp(period time.Duration) {
	f.retryAt = f.turn.Now.Add(retryPeriods * period << min(f.failures, 8))
	f.failures++
	f.spread(f.proven)
}
