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
	fresh, wasFar  bool
	helped         bool      // some trial has raised the rate
	joinedBy       time.Time // those that are not open by then were refused

	// The period that is being measured, and the time in it with the window full.
	from    mark
	full    time.Duration
	wasFull bool
	seenAt  time.Time

	lastRate, rateToBeat float64
	bestRate             float64 // since the last trial began
	periods              int     // of this trial
	failures             int     // of trials, in a row
	retryAt              time.Time
}

const (
	// Each doubling of the first connections saves TCP a round trip of its slow start.
	// So there is one for each roundTripPerConnection, within these bounds. In a tunnel
	// the slow start is not ours, and connections that share it only delay each other's
	// blocks, so it gets the fewest. A source starts with enough for the care for nbdkit's abort.
	leastFarConnections, mostFirstConnections = 4, 16
	roundTripPerConnection                    = 5 * time.Millisecond
	// On a path that is full, no more are kept than the window can feed, down to leastFed.
	leastFed = 3
	// growth makes three trials enough to reach the most.
	growth = 4
	// A rate has risen if it is this many times the one before.
	rise = 1.12
	// One that falls to this share of the best, as when loss begins, brings a trial at once.
	fall = 0.7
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

// Connected starts a generation. The rest waits for the turn's end, when the link has its Health.
func (f *Flow) Connected() {
	f.interrupt(f.turn.Now)
	f.distance, f.fresh = distance{empty: f.link.Info.RoundTrip}, true
}

// begin gives a generation as many connections as the last one had.
func (f *Flow) begin() {
	l := f.link
	if f.far() && f.least == 0 {
		// No request has a fair latency while TCP starts, so the server is taken to be quick.
		f.least = l.Info.RoundTrip + l.Info.RoundTrip/8
	}
	switch {
	case l.Info.MaxConnections == 0:
		f.wanted, f.proven, f.joinedBy = l.Info.Connections, l.Info.Connections, f.joinDeadline()
		return
	case f.proven > 0:
	default:
		f.wanted = f.firstConnections()
	}
	f.wanted = min(max(f.wanted, 1), l.Info.MaxConnections)
	if f.proven == 0 || f.proven > f.wanted {
		f.proven = f.wanted
	}
	f.spread(f.wanted)
}

func (f *Flow) firstConnections() (n int) {
	switch {
	case f.tunnelled():
		n = leastFarConnections
	case f.far():
		n = min(max(int(f.link.Info.RoundTrip/roundTripPerConnection), leastFarConnections), mostFirstConnections)
	}
	return max(n, f.toSpare())
}

func (f *Flow) joinDeadline() time.Time { return f.turn.Now.Add(12*f.link.Info.RoundTrip + turn.Idle) }

func (f *Flow) spread(n int) {
	f.wanted, f.joinedBy, f.periods, f.lastRate, f.pending = n, f.joinDeadline(), 0, 0, true
	f.from, f.full, f.bestMean = mark{f.turn.Now, f.delivered}, 0, 0
}

func (f *Flow) open() int { return max(f.link.Health.Connections, 1) }

func (f *Flow) joining() bool { return f.open() < f.wanted && f.turn.Now.Before(f.joinedBy) }

// EndTurn measures the rate, and adds the operation that changes the number of connections if that is due.
func (f *Flow) EndTurn() {
	l, now := f.link, f.turn.Now
	if f.wasFar && !f.far() && !f.helped && !f.fresh { // it was only slow, and starts again as a near server
		f.proven, f.fresh = 0, true
	}
	if f.hop, f.wasFar = f.leastHop(), f.far(); f.fresh {
		f.fresh = false
		f.begin()
	}
	if need := min(f.toSpare(), l.Info.MaxConnections); f.proven < need {
		f.proven = need
		f.spread(max(f.wanted, need))
	}
	if f.wasFull {
		f.full += now.Sub(f.seenAt)
	}
	f.watchQueue(now.Sub(f.seenAt))
	f.wasFull, f.seenAt = f.InFlight >= f.Window() || f.modest() && f.wouldShare(transport.Read, f.BlockSize), now
	f.probeIf(now, !f.far() || f.starved()) // on a far link a probe costs too much to be a habit
	if !l.Ready() || f.joining() || f.probing {
		f.from, f.full = mark{now, f.delivered}, 0
	} else if l.Info.MaxConnections > 1 && f.BlockSize > 0 {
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
	if f.tunnelled() { // its buffers make the rate uneven
		period *= growth
	}
	elapsed, bytes := now.Sub(f.from.time), f.delivered-f.from.delivered
	if elapsed < period || bytes < max(periodRequests*f.requestSize(), 3*f.InFlight/2) {
		return
	}
	rate, last := float64(bytes)/elapsed.Seconds(), f.lastRate
	// More connections cannot help a side that waits for the other, for --rate or for its pace.
	bottleneck := f.full > elapsed/2 && !f.link.Health.Paced
	f.from, f.full, f.lastRate, f.periods = mark{now, f.delivered}, 0, rate, f.periods+1
	f.bestRate = max(f.bestRate, min(rate, last))
	fed := max(int(usualGain*max(rate, last)*f.latency())/int(2*f.leastRequest()), leastFed)
	if f.mayBeNbdkit() {
		fed = max(fed, sparingConnections)
	}
	levelled := rate < rise*last && (!f.tunnelled() || last < rise*rate) && f.fullness <= nearlyEmpty && !now.Before(f.retryAt)
	fallen := rate < fall*f.bestRate && last > 0 && f.failures <= 1 && !f.tunnelled() && f.fullness < surelyFull
	// A trial that has filled the link has helped, though the pace then keeps the rate from showing it.
	risen := min(rate, last) >= rise*f.rateToBeat || rate >= 2*f.rateToBeat || f.link.Health.Paced && !f.link.Health.Capped
	switch trial := f.wanted > f.proven; {
	case trial && f.open() > f.proven && risen:
		f.proven, f.failures, f.helped = min(f.open(), f.wanted), 0, true
		if f.proven < f.wanted { // the server takes no more
			f.giveUp(elapsed)
		}
	case trial && f.periods >= trialPeriods:
		f.giveUp(elapsed)
	case !trial && !f.helped && rate < rise*last && f.fullness > nearlyEmpty && f.wanted >= 2*fed:
		// A connection that gets a request only now and then starts slowly every time.
		f.proven = fed
		f.spread(fed)
	case trial || !bottleneck || f.open() < f.wanted || f.wanted == f.link.Info.MaxConnections:
	case levelled, fallen:
		f.rateToBeat, f.bestRate = max(rate, min(last, rise*rate)), 0
		f.spread(min(growth*f.wanted, f.link.Info.MaxConnections))
	}
}

func (f *Flow) giveUp(period time.Duration) {
	f.retryAt = f.turn.Now.Add(retryPeriods * period << min(f.failures, 8))
	f.failures++
	f.spread(f.proven)
}
