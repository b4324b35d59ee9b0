package pace

import "time"

// doubt keeps the governor from giving way for ever to a delay that is no queue of
// ours: a longer route, or traffic in the other direction, which holds up only the answers.
type doubt struct {
	// excused is a delay that has proved to be such, and counts as none until excusedUntil.
	excused      time.Duration
	excusedUntil time.Time
	// since is when the rate came down to its floor, or the last trial ended.
	since             time.Time
	shortest, longest time.Duration // of the queues since then

	failures      int // of trials, in a row
	trial         period
	trying, begun bool
}

const (
	// A trial offers the whole capacity for trialTrips round trips, after a period that it takes to have any effect.
	trialTrips = 3
	// That costs a real neighbour some packets, so it is seldom done. The first comes after half of this.
	trialEvery = 30 * time.Second
	// After this many, the capacity is measured anew, since the link may have changed.
	trialsOfCapacity = 8
	excusedFor       = 5 * time.Minute
	// One that yields makes no trials. It excuses a delay that has not moved for steadyFor, as a queue would.
	steadyFor = 2 * time.Minute
)

// examine sees each period, and reports whether the rate is taken care of.
func (g *governor) examine(now time.Time, p period, queue time.Duration) bool {
	d, target := &g.doubt, g.target()
	if d.excused > 0 && (now.After(d.excusedUntil) || p.lossy() && g.shared && g.displaced >= patience) && !g.yields {
		d.excused = 0
	}
	if g.sound(p, queue) {
		return true
	}
	if d.trying {
		g.try(now, p, queue)
		return true
	}
	d.shortest, d.longest = min(d.shortest, queue), max(d.longest, queue)
	switch waited := now.Sub(d.since); {
	case g.yields && queue < d.excused:
		d.excused = queue
	case g.rate == 0, g.rate > g.floor()/shortfall, g.yields && d.longest-d.shortest > target:
		d.since, d.shortest, d.longest, d.failures = now, queue, queue, 0
	case g.yields && waited > steadyFor:
		d.since, d.excused = now, d.shortest
	case !g.yields && (waited > trialEvery || waited > trialEvery/2 && d.failures == 0):
		d.trying, d.begun, d.trial, g.rate = true, false, period{}, g.capacity
		return true
	}
	return false
}

// try excuses the delay if the whole capacity can be offered without adding to it, and gets through or loses nothing.
func (g *governor) try(now time.Time, p period, queue time.Duration) {
	d := &g.doubt
	if d.begun {
		d.trial.add(p)
	}
	d.begun = true
	switch grown := queue > d.longest+g.target(); {
	case d.trial.length < trialTrips*max(p.roundTrip, leastPeriod) && !grown:
		return
	case !grown && (d.trial.rate() > (1+shortfall)/2*g.capacity || g.sends && d.trial.losses == 0):
		d.excused, d.excusedUntil = d.longest, now.Add(excusedFor)
	case d.failures+1 == trialsOfCapacity:
		g.rate, g.capacity, g.crowded, g.long = 0, 0, 0, period{}
	default:
		g.rate, g.recent = g.floor(), g.recent[:0]
		d.failures++
	}
	d.trying, d.since, d.shortest, d.longest = false, now, queue, 0
}
