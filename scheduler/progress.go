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
	// LastError is the latest trouble, whether or not it has passed.
	LastError string
}

// SideProgress is the health of one side.
type SideProgress struct {
	// State is "unused", "connecting", "reconnecting", "connected" or "stalled".
	State string
	Since time.Time
}

// gauges are the measurements behind Progress.
type gauges struct {
	leftBytes  int64 // of the plan's blocks
	movedBytes int64 // payload, since sampled
	sampled    time.Time
	rate       float64 // bytes a second, smoothed
	troubled   *link   // the side with the latest trouble

	flushes      int64
	flushLatency time.Duration

	// What held the last turn back, and for how long each has lately done so.
	throttled, awaitingJournal bool
	heldBy                     [len(bottlenecks)]time.Duration
}

var bottlenecks = [...]string{"source", "destination", "journal", "rate"}

const (
	sampleEvery = 250 * time.Millisecond
	// rateMemory is the time over which the rate is smoothed.
	rateMemory = 4 * time.Second
)

// gauge accounts for the time since the last turn.
func (m *machine) gauge(now time.Time) {
	g := &m.gauges
	if cause := m.heldBy(); cause >= 0 {
		g.heldBy[cause] += now.Sub(m.now)
	}
	g.throttled = false
	elapsed := now.Sub(g.sampled)
	if elapsed < sampleEvery {
		return
	}
	weight := min(elapsed.Seconds()/min(now.Sub(m.began), rateMemory).Seconds(), 1)
	g.rate += weight * (float64(g.movedBytes)/elapsed.Seconds() - g.rate)
	g.movedBytes, g.sampled = 0, now
	for i := range g.heldBy {
		g.heldBy[i] = (g.heldBy[i] * 3 / 4).Truncate(time.Millisecond)
	}
}

// heldBy returns an index into bottlenecks, or -1.
func (m *machine) heldBy() int {
	const source, destination, theJournal, rate = 0, 1, 2, 3
	switch {
	case m.resting():
		return -1
	case m.src.needed && m.src.state != ready:
		return source
	case m.dst.needed && m.dst.state != ready:
		return destination
	case m.gauges.throttled:
		return rate
	case m.gauges.awaitingJournal && m.dst.window.busy == 0:
		return theJournal
	case len(m.dst.waiting) > 0, m.src.outstanding == 0:
		return destination
	}
	return source
}

// progress leaves the bytes of a plan that confirms to the loop, which knows what is synced.
func (m *machine) progress() Progress {
	g := &m.gauges
	p := Progress{
		Mode: m.plan.Mode, Summary: m.summary, BytesPerSecond: int64(g.rate), Remaining: m.remaining(),
		Rate: m.meter.rate, Flushes: g.flushes, FlushLatency: g.flushLatency, QueuedBytes: m.clients.queuedBytes,
	}
	if m.plan.Mode.checks() {
		p.TotalBytes = m.state.ConfirmedBytes()
		p.DoneBytes = p.TotalBytes - g.leftBytes
	}
	if longest := slices.Max(g.heldBy[:]); longest > 0 {
		p.Bottleneck = bottlenecks[slices.Index(g.heldBy[:], longest)]
	}
	if g.troubled != nil {
		p.LastError = g.troubled.side.String() + ": " + g.troubled.cause.Error()
	}
	for i := range m.links {
		l := &m.links[i]
		p.Sides[i] = SideProgress{State: m.condition(l), Since: l.since}
		if l.needed {
			p.WindowBytes += int64(m.windowOf(l)) * m.job.BlockSize
		}
	}
	p.WindowBytes = min(p.WindowBytes, int64(len(m.table.arena)))
	return p
}

func (m *machine) condition(l *link) string {
	switch {
	case !l.needed:
		return "unused"
	case l.state == ready && l.quiet > min(m.tuning.Timeout/2, 5*time.Second):
		return "stalled"
	case l.state == ready:
		return "connected"
	case l.met:
		return "reconnecting"
	}
	return "connecting"
}

// remaining counts the data that the map shows, and takes the unmapped rest to
// be as dense as what has been seen.
func (m *machine) remaining() time.Duration {
	if m.gauges.rate < 1 || m.job.Unbounded || m.plan.Lazy || !m.allReady() {
		return -1
	}
	e := &m.src.extents
	if m.plan.Mode.checks() {
		e = &m.dst.extents
	}
	grain := float64(m.job.BlockSize / maskBits)
	unmapped := max(float64(m.gauges.leftBytes)-float64(e.known)*grain, 0)
	seconds := (float64(e.data)*grain + unmapped*e.density()) / m.gauges.rate
	const longest = 100 * 365 * 24 * 3600
	if seconds > longest {
		return -1
	}
	return time.Duration(seconds * float64(time.Second))
}
