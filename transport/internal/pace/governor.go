package pace

import (
	"cmp"
	"time"
)

// governor sets the rate at which the queue before the link's narrowest part stays
// well short of overflowing. A link with any queue is full, so alone that costs nothing.
// Another flow lengthens the queue, and the rate then falls: to half of what the link
// carries, or to almost nothing if it yields.
//
// TCP cannot be left to do this. Each of our connections would get a share, and BBR,
// which outlasts loss, would take nearly all from a flow that does not.
type governor struct {
	path
	yields bool
	// rate is in bytes a second; 0 holds nothing back.
	rate float64
	// capacity is the most that has been carried for some time, and fullAt
	// what was carried when the queue last became too long.
	capacity, fullAt float64
	// These count periods in a row: with too long a queue; with one that has not
	// shrunk either; with one although we carry less than we could; and with a short one.
	crowded, unmoved, displaced, slack int
	// roomy counts those of the last kind that make the rate grow faster.
	roomy     int
	lastQueue time.Duration
	// starved counts the lasting rates in a row that were below the floor.
	starved int
	// shared says that a neighbour has taken some of the capacity, and not given it back.
	shared   bool
	doubt    doubt
	sounding sounding
}

const (
	// Nearer than nearRoundTrip, delays are the hosts' and not a queue's.
	nearRoundTrip = 2 * time.Millisecond
	// An error in the queue is mended over mendTrips round trips. Quicker would swing.
	mendTrips = 4
	// The rate changes by at most these shares in a period, and stays within deepestCut of what is carried.
	mostCut, mostGrowth, deepestCut = 0.15, 0.25, 0.3
	// It takes this many periods to believe in a queue or a neighbour, since TCP overshoots now and then.
	patience = 4

	// keptShare of the capacity is ours whoever else wants it.
	keptShare = 0.5
	// One that yields keeps enough to go on measuring, and starts with firstYieldRate.
	yieldShare     = 0.02
	leastRate      = 32 << 10
	firstYieldRate = 256 << 10
	// A rate that has grown to this many times the capacity is lifted.
	liftedAbove = 1.5
	// Within this share of the rate at which the link was last full, growth is slowest.
	nearlyFull = 0.07
	// Carrying less than shortfall of a rate is more than chance.
	shortfall = 0.85
)

// follow takes the user's choice.
func (g *governor) follow(yields bool) {
	if yields == g.yields {
		return
	}
	*g = governor{path: g.path, yields: yields}
	if yields {
		g.rate = max(g.carried(), firstYieldRate)
	}
}

func (g *governor) target() time.Duration {
	return g.aim(g.yields, cmp.Or(g.rate, g.capacity, g.carried(), 1))
}

func (g *governor) floor() float64 {
	if g.yields {
		return max(yieldShare*g.capacity, leastRate)
	}
	return max(keptShare*g.capacity, leastRate)
}

// binds reports whether the rate is more than a precaution, which holds back only bursts.
func (g *governor) binds() bool { return g.yields || g.shared || g.slack == 0 }

// observe takes a sample. heldAt is when bytes last had to wait.
func (g *governor) observe(now time.Time, s Reading, heldAt time.Time) {
	p, complete := g.take(now, s)
	// Behind other delays the queue is too faint to go by, unless the user asks for it.
	if !g.yields && (g.empty < nearRoundTrip || s.Buffered || s.Served) {
		g.rate = 0
		return
	} else if !complete {
		return
	}
	target, queue := g.target(), p.roundTrip-g.empty
	if g.measure(p); g.examine(now, p, queue) {
		return
	}
	queue -= g.doubt.excused
	g.count(p, queue, target)
	mend := (target - queue).Seconds() / (mendTrips * max(p.roundTrip, leastPeriod).Seconds())
	switch held := now.Sub(heldAt) <= p.length; {
	case queue < target*2/3:
		g.recent = g.recent[:0] // the link may not have been full, so they do not show its rate
		g.grow(held)
	case g.rate == 0 && g.crowded < patience && (g.crowded < 2 || !p.lossy()):
	case g.rate == 0:
		g.capacity = max(g.capacity, g.carried())
		g.rate = g.cut(g.capacity, mend)
	case g.yields && queue > 3*target: // a flow that is starting must not lose packets, or it would stay slow for long
		g.rate = max(g.rate/2, g.floor())
	case g.crowded > 1, g.crowded == 1 && g.yields:
		g.rate = g.cut(g.rate, mend)
	case queue > target:
	case !g.yields && !g.shared:
		g.rate = max(g.rate, g.carried()*(1+mend))
	case held:
		g.rate *= 1 + mend
	}
	g.shared = g.displaced >= patience || g.shared && g.rate > 0 && g.rate < g.capacity
}

func inRow(n *int, holds bool) {
	if *n++; !holds {
		*n = 0
	}
}

func (g *governor) count(p period, queue, target time.Duration) {
	crowded := queue > target
	inRow(&g.crowded, crowded)
	inRow(&g.unmoved, crowded && queue > g.lastQueue-target/4)
	inRow(&g.displaced, queue >= target*2/3 && g.carried() < shortfall*g.capacity)
	inRow(&g.slack, queue < target*2/3)
	inRow(&g.roomy, queue < target*2/3)
	if g.lastQueue = queue; g.crowded == 1 {
		g.fullAt = max(g.carried(), p.rate())
	}
}

// measure follows the capacity up at once, and down when not even the floor gets through.
func (g *governor) measure(p period) {
	rate := g.lasting(p)
	if rate == 0 {
		return
	}
	inRow(&g.starved, !g.yields && g.crowded >= longPeriods && rate < shortfall*g.floor())
	if rate > g.capacity || g.starved >= patience {
		g.capacity = rate
	}
	// Something else sets the pace, such as loss, and then needs all the slack that it can get.
	if !g.yields && !g.shared && g.slack >= longPeriods && rate < shortfall*g.capacity {
		g.rate = 0
	}
}

// cut goes by what the link carries, and deepens while the queue stays, since a new rate has no
// effect until the sockets have emptied. It limits the step, since that figure is low after any pause.
func (g *governor) cut(rate, mend float64) float64 {
	next := g.carried() * (1 + max(mend*(1+float64(g.unmoved)/2), -deepestCut))
	if g.yields {
		next = min(next, rate)
	}
	return max(next, min(rate, max(g.fullAt, g.capacity))*(1-mostCut), g.floor())
}

// grow raises the rate in steps that cannot lengthen the queue by much before that shows. They
// get longer while there is room, but are short about the rate at which the link was last full.
func (g *governor) grow(held bool) {
	fullAt := g.fullAt
	if g.rate > 0 && !g.yields && !g.shared {
		g.rate, fullAt = max(g.rate, g.capacity), g.capacity
	}
	if g.rate == 0 || !held {
		g.roomy--
		return
	}
	share := g.target().Seconds() / (mendTrips * g.periodLength().Seconds())
	if !g.yields { // its queue leaves no more room than it takes
		share /= 2
	}
	scale := max(g.rate, g.capacity/2, g.fullAt/2)
	next := g.rate + min(share*(1+float64(g.roomy)/longPeriods), mostGrowth)*scale
	switch from, to := (1-nearlyFull)*fullAt, (1+nearlyFull)*fullAt; {
	case fullAt == 0:
		next = g.rate * (1 + mostGrowth)
	case g.rate < to && next >= from:
		next, g.roomy = max(g.rate+min(share/3, nearlyFull/longPeriods)*scale, from), 0
	}
	if g.rate = next; !g.yields && next > liftedAbove*g.capacity {
		g.rate = 0
	}
}
