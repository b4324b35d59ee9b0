package wire

import "time"

// level is how hard payloads are compressed.
type level int

const (
	none level = iota
	fast
	usual
	tight
	levels
)

// effort is the time that each level takes on a system disk, beside fast.
var effort = [levels]float64{fast: 1, usual: 1.5, tight: 3}

const (
	// A level is judged once it has had this much time or data. Less would take
	// the filling of a window for the speed of the link.
	judgeAfter = time.Second
	judgeBytes = 32 << 20
	// The shares of the workers' time up to which a level is taken, and from which
	// it is left. The rest is for encryption, the disk and ssh.
	takeShare, leaveShare = 0.3, 0.45
	// plainMemory is how long the rate without compression is believed.
	plainMemory = 30 * time.Second
)

// tuner picks the hardest level that leaves the CPU time to spare. The link sets
// the pace of the payloads, so a slow link gets a hard level and a fast one none.
type tuner struct {
	level   level
	workers float64
	// cost is the seconds that a byte which shrinks would take at fast; 0 until known.
	cost float64
	// plainRate is the bytes a second that passed without compression, at plainAt.
	plainRate float64
	plainAt   time.Time

	since              time.Time
	bytes, shrunkBytes int
	busy, shrunkBusy   time.Duration
}

func newTuner(workers int) tuner { return tuner{level: fast, workers: float64(workers)} }

// note takes in one payload.
func (t *tuner) note(now time.Time, used level, bytes int, took time.Duration, shrank bool) {
	if t.since.IsZero() {
		t.since = now.Add(-took)
	}
	if used != t.level {
		return
	}
	if t.bytes, t.busy = t.bytes+bytes, t.busy+took; shrank {
		t.shrunkBytes, t.shrunkBusy = t.shrunkBytes+bytes, t.shrunkBusy+took
	}
	if elapsed := now.Sub(t.since); elapsed >= judgeAfter || t.bytes >= judgeBytes && elapsed > 0 {
		t.judge(now, float64(t.bytes)/elapsed.Seconds(), t.busy.Seconds()/elapsed.Seconds()/t.workers)
		t.since, t.bytes, t.shrunkBytes, t.busy, t.shrunkBusy = now, 0, 0, 0, 0
	}
}

func (t *tuner) judge(now time.Time, rate, share float64) {
	if t.level == none {
		t.plainRate, t.plainAt = rate, now
	} else if t.shrunkBytes > 0 {
		t.cost = t.shrunkBusy.Seconds() / float64(t.shrunkBytes) / effort[t.level]
	}
	switch {
	case share > leaveShare && t.level == fast && now.Sub(t.plainAt) < plainMemory && rate > t.plainRate:
		// The CPU is the limit, and yet the link alone is slower.
	case share > leaveShare:
		t.level--
	case t.level < tight && t.cost > 0 && rate*t.cost*effort[t.level+1]/t.workers < takeShare:
		t.level++
	}
}
