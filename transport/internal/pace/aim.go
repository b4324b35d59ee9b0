package pace

import "time"

const (
	// A buffer is taken to hold a round trip's worth, and at least usualBuffer. One
	// that proves shallower counts as leastBuffer at least, since hosts' own delays would hide less.
	usualBuffer, leastBuffer = 10 * time.Millisecond, 20 * time.Millisecond
	// To yield is to aim at an eighth of it, since any queue slows a neighbour down.
	leastYieldQueue, mostYieldQueue = 5 * time.Millisecond, 20 * time.Millisecond
	// In a tunnel, requests leave in clumps that are up to a round trip apart.
	leastServedQueue, mostServedQueue = 20 * time.Millisecond, 60 * time.Millisecond
	// delayedAck is how long a receiver may keep an acknowledgement back.
	delayedAck = 40 * time.Millisecond
)

// aim returns the queue to keep at a rate. Half of the buffer leaves as much room for
// a neighbour to show itself as for our own pauses to pass unnoticed.
func (p *path) aim(yields bool, rate float64) time.Duration {
	buffer := max(p.empty, usualBuffer)
	if p.overflows {
		buffer = min(buffer, max(p.fullest-p.empty, leastBuffer))
	}
	// At a low rate a packet takes long, and its acknowledgement may wait for the next. So may the end of a request.
	timeFor := func(bytes float64, most time.Duration) time.Duration {
		return time.Duration(min(bytes/rate, most.Seconds()) * float64(time.Second))
	}
	switch {
	case p.served:
		return min(max(p.empty, leastServedQueue), mostServedQueue) + timeFor(2*pagePiece, p.empty+2*delayedAck)
	case yields:
		return min(max(buffer/8, leastYieldQueue), mostYieldQueue) + timeFor(2*packetBytes, delayedAck/2)
	}
	return buffer/2 + timeFor(2*packetBytes, delayedAck/2)
}
