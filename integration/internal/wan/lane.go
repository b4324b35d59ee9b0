package wan

import (
	"math/rand/v2"
	"time"

	"nbdcpy/integration/internal/testbed"
)

// lane is one direction: a queue, a bottleneck, and then a delay.
type lane struct {
	Traffic
	shape    Shape
	losses   *rand.Rand
	idleAt   time.Time // when the queue will be empty
	underway []flight  // in order of arrival
	triggers []trigger
}

func newLane(shape Shape, way Direction) lane {
	if shape.QueueBytes == 0 {
		shape.QueueBytes = max(shape.bytesIn(shape.RoundTrip), 64*testbed.KiB)
	}
	return lane{shape: shape, losses: rand.New(rand.NewPCG(shape.Seed, uint64(way)))}
}

func (s Shape) bytesIn(d time.Duration) int64 {
	return int64(d.Seconds() * float64(s.BitsPerSecond) / 8)
}

func (s Shape) timeFor(bytes int64) time.Duration {
	return time.Duration(8*bytes) * time.Second / time.Duration(s.BitsPerSecond)
}

// schedule returns when a packet that is sent now arrives, if it does. One that
// is lost at random has still taken its turn at the bottleneck.
func (l *lane) schedule(now time.Time, bytes int64) (due time.Time, arrives bool) {
	wait := max(0, l.idleAt.Sub(now))
	if wait > 0 && l.shape.bytesIn(wait)+bytes > l.shape.QueueBytes {
		return due, false
	}
	l.idleAt = now.Add(wait + l.shape.timeFor(bytes))
	return l.idleAt.Add(l.shape.RoundTrip / 2), l.losses.Float64() >= l.shape.Loss
}
