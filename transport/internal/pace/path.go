package pace

import (
	"slices"
	"time"
)

const (
	// A period is a round trip, but long enough to outlast a busy host's delays.
	leastPeriod = 25 * time.Millisecond
	// samplesInPeriod are enough for their lower quartile to ignore most that are late, and one that is wrong.
	samplesInPeriod = 8
	// A period with a gap of this many round trips and idleSlack says nothing of the link's rate.
	idleTrips, idleSlack = 3, 250 * time.Millisecond
	// recentPeriods even out what a lost packet holds up.
	recentPeriods = 4
	// Losing this share of the packets for long, with a queue, is taken for a full buffer.
	heavyLoss = 0.03
	// A rate that is kept for long is measured over this many periods, and this time.
	longPeriods, longTime = 8, time.Second
)

// period is about a round trip of traffic, or several of them together.
type period struct {
	bytes, losses int64
	length        time.Duration
	roundTrip     time.Duration // the lowest of several
	count         int
}

func (p period) rate() float64 { return float64(p.bytes) / max(p.length, time.Microsecond).Seconds() }

func (p period) lossy() bool { return float64(p.losses*packetBytes) > heavyLoss*float64(p.bytes) }

func (p *period) add(other period) {
	*p = period{p.bytes + other.bytes, p.losses + other.losses, p.length + other.length, Lower(p.roundTrip, other.roundTrip), p.count + other.count}
}

// path is what the samples have shown of the way to a peer.
type path struct {
	// empty is the round trip without a queue, and fullest the longest of any period.
	empty, fullest time.Duration
	// overflows says that the buffer seems to have been full.
	overflows bool
	// These are as in the latest Reading.
	sends, served bool

	began, sampledAt time.Time
	present          period
	roundTrips       []time.Duration
	// recent has the latest periods in which the link was busy throughout, the last one first.
	recent []period
	long   period
}

func (p *path) periodLength() time.Duration { return max(p.empty, leastPeriod) }

func (p *path) sampleInterval() time.Duration { return p.periodLength() / samplesInPeriod }

// take adds a sample, and returns the period that it completes, if any.
func (p *path) take(now time.Time, s Reading) (done period, complete bool) {
	idle := now.Sub(p.sampledAt) > idleTrips*max(p.empty, s.RoundTrip)+idleSlack
	if p.empty, p.sends, p.served, p.sampledAt = Lower(p.empty, s.Least), s.Sends, s.Served, now; idle {
		p.began, p.present, p.roundTrips, p.recent = now, period{}, p.roundTrips[:0], p.recent[:0]
		return done, false
	}
	if p.present.add(period{bytes: s.Delivered, losses: s.Losses}); s.RoundTrip > 0 {
		p.roundTrips = append(p.roundTrips, s.RoundTrip)
	}
	if now.Sub(p.began) < p.periodLength() || len(p.roundTrips) == 0 {
		return done, false
	}
	slices.Sort(p.roundTrips)
	done = p.present
	done.length, done.roundTrip, done.count = now.Sub(p.began), p.roundTrips[len(p.roundTrips)/4], 1
	if done.lossy() { // a shallow buffer may overflow and run empty within one period
		done.roundTrip = p.roundTrips[(len(p.roundTrips)-1)*3/4]
	}
	p.began, p.present, p.roundTrips, p.fullest = now, period{}, p.roundTrips[:0], max(p.fullest, done.roundTrip)
	p.recent = slices.Insert(p.recent[:min(len(p.recent), recentPeriods-1)], 0, done)
	return done, true
}

// carried is the rate of the recent periods.
func (p *path) carried() float64 {
	var sum period
	for _, one := range p.recent {
		sum.add(one)
	}
	return sum.rate()
}

// lasting adds periods up until they are long enough to show a rate that holds. It returns that, or else 0.
func (p *path) lasting(one period) float64 {
	if p.long.add(one); p.long.count < longPeriods || p.long.length < longTime {
		return 0
	}
	long := p.long
	if p.long = (period{}); long.lossy() && long.roundTrip > p.empty+leastBuffer/2 {
		p.overflows = true
	}
	return long.rate()
}
