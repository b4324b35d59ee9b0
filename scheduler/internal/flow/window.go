package flow

import (
	"time"

	"nbdcpy/transport"
)

const (
	// Within quickLatency, more than quickBlocks would only take memory.
	quickLatency = 5 * time.Millisecond
	quickBlocks  = 8
	// A far end on a short link is slow only for want of CPU or disk, and each block in flight is held twice.
	farEndBlocks = 16

	// The window is the product of rate and latency, times a gain. The usual one
	// keeps sockets fed while TCP doubles its rate, or waits to resend a packet. At
	// first only the window is in the way, so it opens faster. Once the path itself has
	// a queue it is full: more would overflow that, delay flushes, and be lost with the link.
	usualGain, openingGain, fullGain, gentleGain, probingGain = 3, 5, 1.7, 1.5, 0.5
	// The path begins to queue when TCP's round trip is this many times its least, and is full at the second.
	queueBegins, queueFull  = 1.1, 1.35
	nearlyEmpty, surelyFull = 0.25, 0.9
	// However thin a link is, farRequests keep it busy while some wait for a lost packet.
	farRequests = 6
	// jitter is allowed for in the latency, since hosts do not run at once what is ready.
	jitter = 4 * time.Millisecond

	// On a flaky link, a second slowBlock in flight adds little but what the next cut will lose.
	slowBlock = 50 * time.Millisecond
)

// queue is what TCP's round trip shows of the queue in the path itself.
type queue struct {
	// fullness says, from 0 to 1, how sure it is that the path carries all that it can.
	fullness float64
}

// watchQueue moves fullness towards what TCP's round trip shows. It does so over
// several round trips, since the window that follows from it would otherwise swing.
func (f *Flow) watchQueue(elapsed time.Duration) {
	l := f.link
	if !f.far() || !l.Ready() || f.InFlight == 0 || f.probing || f.tunnelled() {
		return
	}
	f.empty = min(f.empty, f.least, l.Health.RoundTrip)
	stretch := l.Health.RoundTrip.Seconds() / (f.empty + min(f.empty/2, jitter)).Seconds()
	shown := min(max((stretch-queueBegins)/(queueFull-queueBegins), 0), 1)
	switch starting := f.turn.Now.Sub(l.Since) < 3*ratePeriod*f.least; {
	case starting && shown > nearlyEmpty && f.delivered > f.BlockSize:
		f.fullness = 1
		f.settle(f.turn.Now)
	case starting: // the queue is empty only because TCP starts slowly
	default:
		f.fullness += (shown - f.fullness) * min(elapsed.Seconds()/(2*ratePeriod*f.latency()), 1)
	}
}

// queueHarms reports whether a queue costs anything. If not it is left alone, for it may be only jitter.
func (f *Flow) queueHarms() bool {
	return f.link.Side == transport.Destination && (f.link.Health.Loss > 0 || f.flaky())
}

func (f *Flow) latency() float64 { return (f.least + min(2*f.least, jitter)).Seconds() }

func (f *Flow) floor() int64 {
	floor := nearBlocks * f.BlockSize
	if f.far() {
		floor = farRequests * f.leastRequest()
	}
	if f.Gentle || f.link.Side == transport.Destination && f.flaky() {
		return floor / 2
	}
	return floor
}

// firstWindow lets each connection get through a few round trips of its slow start.
// A tunnel may be past that already.
func (f *Flow) firstWindow() int64 {
	switch {
	case f.tunnelled():
		return nearBlocks * f.BlockSize
	case f.joining() && f.open() == 1:
		return f.BlockSize / 4
	}
	return max(f.BlockSize, int64(f.open())*f.BlockSize/8)
}

// Window returns how many bytes may be in flight now.
func (f *Flow) Window() int64 {
	l, rate, floor := f.link, usualGain*f.rate(), f.floor()
	switch {
	case f.rate() == 0 && f.far():
		floor = f.firstWindow()
	case f.rate() == 0, !f.far() && f.flaky() && f.least > slowBlock:
		rate, floor = 0, f.BlockSize
	case f.probing:
		rate, floor = probingGain*f.mean(), 1
	case f.Gentle:
		rate = gentleGain * f.rate()
	case f.local():
		rate = 0
	case !f.steady && f.far():
		rate, floor = openingGain*f.rate(), f.firstWindow()
	case l.Side == transport.Destination && f.flaky() && (!f.far() || f.tunnelled()):
		rate = fullGain * f.rate() // a tunnel hides the path's queue
	case f.tunnelled(): // its replies always come in bursts, so the mean lags far behind
		rate = usualGain * min(max(f.peaks[0], f.peaks[1]), 2*f.rate())
	case f.fullness > nearlyEmpty && f.means[1] > 0 && f.queueHarms():
		rate = (usualGain - f.fullness*(usualGain-fullGain)) * (f.means[0] + f.means[1]) / 2
	}
	if portion := l.Health.Portion; portion > 0 { // what waits for the pace would hold up a stop, and clients
		floor = min(floor, farRequests*portion)
	}
	window := max(int64(rate*f.latency()), floor)
	if !f.far() && f.least < quickLatency {
		window = min(window, quickBlocks*f.BlockSize)
	} else if !f.far() && l.Info.CanSum {
		window = min(window, farEndBlocks*f.BlockSize)
	}
	window += f.stuck()
	if f.joining() && f.open() < f.proven && f.far() && f.steady {
		// What the first connection took on would hold up its blocks long after the others had come.
		window = max(window*int64(f.open())/int64(f.proven), min(window, f.BlockSize/4))
	}
	if l.Setbacks >= oneAtATime {
		return min(window, f.BlockSize)
	}
	return window
}

// stuck widens the window, so that a connection that has slowed down does not starve the others.
func (f *Flow) stuck() int64 {
	if !f.far() || f.Gentle {
		return 0
	}
	return f.link.Health.Stuck
}

// starved reports whether the window may be too small because the latency has really risen.
func (f *Flow) starved() bool {
	if f.fullness > nearlyEmpty {
		return f.mean() < f.bestMean/2 && f.fullness > surelyFull
	}
	return f.mean() < f.bestMean/8 || f.Window()-f.stuck() <= f.floor()
}
