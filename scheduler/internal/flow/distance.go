package flow

import (
	"cmp"
	"time"

	"nbdcpy/transport"
)

// distance is what one generation has shown of the way to its server. A busy host
// can make any exchange slow but none quick, so only the least times count.
type distance struct {
	empty time.Duration // the round trip without a queue
	hop   time.Duration // TCP's least round trip; 0 where no TCP is in sight
}

const (
	// A server from farRoundTrip away is across a link. A nearer one is limited by
	// CPUs and disks, and takes whole blocks best.
	farRoundTrip = 2 * time.Millisecond
	// That needs TCP's word, since the kernel answers however busy its host is. A server's
	// own answers can wait for a few of the scheduler's time slices, so they must take this long.
	farAnswer = 10 * time.Millisecond
	// One that answers within localLatency shares our CPUs.
	localLatency = time.Millisecond
)

// exchanged takes in how long a request took. Other kinds than these need not reach the server.
func (f *Flow) exchanged(kind transport.Kind, latency time.Duration) {
	if latency > 0 && (kind == transport.Read || kind == transport.Write || kind == transport.Allocation) {
		f.empty = min(f.empty, latency)
	}
}

// leastHop includes the news of this turn.
func (f *Flow) leastHop() time.Duration {
	now := f.link.Health.RoundTrip
	return min(cmp.Or(f.hop, now), cmp.Or(now, f.hop))
}

func (f *Flow) far() bool {
	if 0 < f.least && f.least < farRoundTrip {
		return false
	}
	return f.empty >= farAnswer || f.empty >= farRoundTrip && f.leastHop() >= farRoundTrip
}

// Distant reports whether the side is across a link.
func (f *Flow) Distant() bool { return f.far() }

// tunnelled reports whether TCP sees little or nothing of the path, as on the way
// to a local ssh or proxy. Its slow start and its queue are then out of sight.
func (f *Flow) tunnelled() bool { return f.far() && f.leastHop() < f.empty/2 }

func (f *Flow) local() bool { return 0 < f.least && f.least < localLatency }
