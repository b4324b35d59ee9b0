package scheduler

import (
	"slices"
	"time"

	"nbdcpy/journal"
)

// Progress is a moment in the life of a plan.
type Progress struct {
	Mode Mode
	// DoneBytes of TotalBytes are confirmed, as far as the journal has synced,
	// or for Verify and Compare checked. TotalBytes is 0 until a stream ends.
	DoneBytes, TotalBytes int64
	// Worked is the share of the work that is done, from 0 to 1. Holes that cost
	// nothing hardly count. It is an estimate, but never falls within a plan.
	Worked float64
	// Summary has the totals of the pass, ahead of the journal's copy.
	Summary journal.Summary
	Sides   [2]SideProgress

	BytesPerSecond int64
	// Remaining is the time that the data left will take, or negative if unknown.
	Remaining time.Duration
	// Bottleneck is "source", "destination", "journal", "rate" or empty.
	Bottleneck   string
	Rate         int64 // the cap
	WindowBytes  int64
	Flushes      int64
	FlushLatency time.Duration // of the last one
	QueuedBytes  int64         // of clients' writes
	DataBytes    int64         // that Count has found
	Differs      bool          // a check has found a block that is not sound
	// LastError is the latest trouble, whether or not it has passed.
	LastError string
}

// SideProgress is the health of one side.
type SideProgress struct {
	// State is "unused", "connecting", "reconnecting", "connected" or "stalled".
	State string
	Since time.Time
	// Reason says why a side that is in use and not "connected" is waited for.
	Reason string
	// RoundTrip and Loss are as in transport.Health, or the handshake's where that has none.
	RoundTrip time.Duration
	Loss      float64
	WireBytes int64 // as in transport.Health
	// Volatile says that the side's latest generation offers neither FLUSH nor FUA.
	Volatile bool
}

// gauges are the measurements behind Progress.
type gauges struct {
	began, sampled time.Time
	movedBytes     int64    // payload, since sampled
	rate           float64  // bytes a second, smoothed
	leftBytes      [2]int64 // as each side last saw them

	// What the plan found left to do, and what the pass had moved by then.
	plannedBytes, earlierBytes int64
	effort

	// What held the last turn back, and for how long each has lately done so.
	throttled, awaitingJournal bool
	heldBy                     [len(bottlenecks)]time.Duration
}

const (
	bySource = iota
	byDestination
	byJournal
	byRate
	byLimit
	byNothing
)

var bottlenecks = [...]string{bySource: "source", byDestination: "destination", byJournal: "journal", byRate: "rate", byLimit: "bwlimit"}

const (
	sampleEvery = 250 * time.Millisecond
	// rateMemory is the time over which the rate is smoothed.
	rateMemory = 4 * time.Second
)

// sample accounts for the time between two turns.
func (g *gauges) sample(last, now time.Time, heldBy int) {
	if g.throttled = false; heldBy != byNothing {
		g.heldBy[heldBy] += now.Sub(last)
	}
	elapsed := now.Sub(g.sampled)
	if elapsed < sampleEvery {
		return
	}
	weight := min(elapsed.Seconds()/min(now.Sub(g.began), rateMemory).Seconds(), 1)
	g.rate += weight * (float64(g.movedBytes)/elapsed.Seconds() - g.rate)
	g.movedBytes, g.sampled = 0, now
	for i := range g.heldBy {
		g.heldBy[i] = (g.heldBy[i] * 3 / 4).Truncate(time.Millisecond)
	}
}

func (m *machine) heldBy() int {
	switch {
	case m.resting():
		return byNothing
	case m.src.Needed && !m.src.Ready():
		return bySource
	case m.dst.Needed && !m.dst.Ready():
		return byDestination
	case m.gauges.throttled:
		return byRate
	case m.src.Health.Capped, m.dst.Health.Capped:
		return byLimit
	case m.gauges.awaitingJournal && m.dst.flow.InFlight == 0:
		return byJournal
	case len(m.dst.queue.Waiting) > 0, m.src.Outstanding == 0:
		return byDestination
	}
	return bySource
}

// inspects reports whether the plan's progress is in blocks that it reads, and not in those that it confirms.
func (m *machine) inspects() bool {
	return m.policy.checks || m.policy.hashes != nil && !m.policy.writes
}

// progress leaves the bytes of a plan that confirms to the loop, which knows what is synced.
func (m *machine) progress() Progress {
	g, l, lead := &m.gauges, m.ledger, m.policy.lead
	p := Progress{
		Mode: m.plan.Mode, Summary: l.Totals, BytesPerSecond: int64(g.rate), Remaining: -1,
		Rate: m.cap.Rate, Flushes: l.Flushes, FlushLatency: l.FlushLatency, QueuedBytes: m.clients.QueuedBytes, DataBytes: m.src.extents.DataBytes,
		Differs: m.differs,
	}
	if m.inspects() {
		p.TotalBytes = max(l.State.ConfirmedBytes(), g.plannedBytes)
		p.DoneBytes = p.TotalBytes - l.LeftBytes
	}
	m.estimateWork(lead)
	p.Worked = g.worked
	const century = 100 * 365 * 24 * 3600
	if seconds := m.secondsLeft(lead); g.rate >= 1 && seconds < century && !m.job.Unbounded && !m.plan.Lazy && m.allReady() {
		p.Remaining = time.Duration(seconds * float64(time.Second))
	}
	if longest := slices.Max(g.heldBy[:]); longest > 0 {
		p.Bottleneck = bottlenecks[slices.Index(g.heldBy[:], longest)]
	}
	if side := latestTrouble(&m.sides); side != nil {
		p.LastError = side.Side.String() + ": " + side.Cause.Error()
	}
	for i := range m.sides {
		side := &m.sides[i]
		shown := &p.Sides[i]
		shown.RoundTrip, shown.Loss = max(side.Health.RoundTrip, side.Info.RoundTrip), side.Health.Loss
		shown.WireBytes, shown.Volatile = side.Health.WireBytes, side.Met && !side.Info.CanFlush && !side.Info.CanFUA
		if shown.State, shown.Since, shown.Reason = side.Condition(); side.Needed {
			p.WindowBytes = min(p.WindowBytes+side.flow.Window(), int64(len(m.memory)))
		}
	}
	return p
}

// latestTrouble returns the side that had it, or nil.
func latestTrouble(sides *[2]side) (latest *side) {
	for i := range sides {
		if side := &sides[i]; side.Cause != nil && (latest == nil || !side.CauseAt.Before(latest.CauseAt)) {
			latest = side
		}
	}
	return latest
}
