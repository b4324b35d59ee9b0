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

// takeShare is the share of the workers' time up to which a level is taken. The
// rest is for encryption, the disk and ssh, which need more at the rates of fast.
var takeShare = [levels]float64{none: 1, fast: 0.3, usual: 0.4, tight: 0.45}

const (
	// A level is judged once it has had this much time or data. Less would take
	// the filling of a window for the speed of the link.
	judgeAfter = time.Second
	judgeBytes = 32 << 20
	// leaveMargin times its share of the workers' time makes a level be left.
	leaveMargin = 1.5
	// plainMemory is how long the link's own rate is believed, and the cost that made compression stop.
	plainMemory = 15 * time.Second
)

// tuner picks the hardest level that leaves the CPU time to spare. The link sets
// the pace of the payloads, so a slow link gets a hard level and a fast one none.
type tuner struct {
	level   level
	workers float64
	// cost is the seconds that a byte which shrinks would take at fast; 0 until known.
	cost   float64
	leftAt time.Time // when a level was last left for an easier one
	// plainRate is the bytes a second that the link took at plainAt, when the CPU was not the limit.
	plainRate float64
	plainAt   time.Time

	since                           time.Time
	bytes, shrunkBytes, storedBytes int
	busy, shrunkBusy                time.Duration
}

func newTuner(workers int) tuner { return tuner{level: fast, workers: float64(workers)} }

// note takes in one payload, which was sent in stored bytes.
func (t *tuner) note(now time.Time, used level, bytes, stored int, took time.Duration) {
	if t.since.IsZero() {
		t.since = now.Add(-took)
	}
	if used != t.level {
		return
	}
	if t.bytes, t.storedBytes, t.busy = t.bytes+bytes, t.storedBytes+stored, t.busy+took; stored < bytes {
		t.shrunkBytes, t.shrunkBusy = t.shrunkBytes+bytes, t.shrunkBusy+took
	}
	if elapsed := now.Sub(t.since); elapsed >= judgeAfter || t.bytes >= judgeBytes && elapsed > 0 {
		t.judge(now, elapsed.Seconds())
		t.since, t.bytes, t.shrunkBytes, t.storedBytes, t.busy, t.shrunkBusy = now, 0, 0, 0, 0, 0
	}
}

func (t *tuner) judge(now time.Time, seconds float64) {
	rate, share := float64(t.bytes)/seconds, t.busy.Seconds()/seconds/t.workers
	if share < takeShare[t.level] {
		t.plainRate, t.plainAt = float64(t.storedBytes)/seconds, now
	}
	if t.shrunkBytes > 0 {
		t.cost = t.shrunkBusy.Seconds() / float64(t.shrunkBytes) / effort[t.level]
	}
	switch strained := share > leaveMargin*takeShare[t.level]; {
	case strained && t.level == fast && now.Sub(t.plainAt) < plainMemory && rate > t.plainRate:
		// The CPU is the limit, and yet the link alone is slower.
	case strained:
		t.level, t.leftAt = t.level-1, now
	case t.level == none && now.Sub(t.leftAt) > plainMemory: // the CPU may have been busy only then
		t.level = fast
	case t.level < tight && t.cost > 0 && rate*t.cost*effort[t.level+1]/t.workers < takeShare[t.level+1]:
		t.level++
	}
}
