package driver

import "time"

// The values of Info.Engine.
const (
	EngineRing     = "uring"
	EnginePortable = "portable"
)

const (
	// TickInterval is the longest sleep while a server owes a reply.
	TickInterval = 100 * time.Millisecond
	// ClockSlack is the most that the engine's clock counts of time that it did
	// not mean to spend asleep.
	ClockSlack = 50 * time.Millisecond
)

// Loop is where the calls of both sides return to one goroutine: from the ring
// as CQEs, and from other goroutines through the mailbox.
type Loop struct {
	Ring   *Ring // nil where only goroutines do I/O
	Spawns SpawnCounter
	// Clock is the time for which the engine has been listening. It all but
	// stands still while the caller is away or the process is stopped, so that
	// neither is blamed on a server.
	Clock time.Duration

	lastTick time.Time
	mail     *mailbox
}

// NewLoop returns a loop without a ring.
func NewLoop() *Loop { return &Loop{mail: newMailbox(), lastTick: time.Now()} }

// Tick advances the clock, after a sleep that was to last at most nap.
func (l *Loop) Tick(nap time.Duration) time.Time {
	now := time.Now()
	l.Clock += min(now.Sub(l.lastTick)-nap, ClockSlack) + nap
	l.lastTick = now
	return now
}

// Sleep waits at most nap for a call to return, or for Wake.
func (l *Loop) Sleep(nap time.Duration) {
	if l.Ring == nil || l.Ring.idle() {
		l.mail.sleep(nap)
		return
	}
	if nap > 0 && !l.mail.divert(l.Ring.bell) {
		nap = 0
	}
	l.Ring.submitAndWait(nap)
}

// Reap finishes every call that has returned, and reports whether Wake was called.
func (l *Loop) Reap() bool {
	calls, woken := l.mail.collect()
	if l.Ring != nil {
		l.Ring.reap()
	}
	for _, c := range calls {
		c.finish()
	}
	return woken
}

// Wake ends a Sleep, from any goroutine.
func (l *Loop) Wake() { l.mail.wake() }

// Close frees a loop that has no outstanding call.
func (l *Loop) Close() {
	if l.Ring != nil {
		l.Ring.close()
	}
}
