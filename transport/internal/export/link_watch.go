package export

import (
	"time"

	"nbdcpy/transport/internal/driver"
)

const (
	// sampleInterval is the silence after which the kernel is asked whether the
	// socket's queue is draining, and the time between two such questions.
	sampleInterval = driver.TickInterval * 9 / 10
	// suspectGrace is how long the news of a finished send can plausibly take.
	suspectGrace = 2 * time.Second
)

// watch notices a link that stands still. Its times are on the engine's clock.
//
// That the kernel accepts a send is no sign of life, since it would on a dead
// link too. Bytes have moved when they arrive, or when the peer takes them.
type watch struct {
	movedAt   time.Duration
	sampled   bool // last belongs to the present silence
	sampledAt time.Duration
	last      traffic

	// suspect is the end of a request whose success was reported while the send
	// that carries it seemed to be under way, or zero.
	suspect      int64
	suspectSince time.Duration
}

func (w *watch) moved(now time.Duration) { w.movedAt, w.sampledAt, w.sampled = now, now, false }

// observe looks after a link that owes a reply.
func (l *link) observe() {
	w, now := &l.watch, l.now()
	// A send that carries later requests too may honestly take any time: one over
	// TLS returns only when the server has taken them all.
	if w.suspect != 0 && w.suspect == l.offeredEnd && now-w.suspectSince > suspectGrace {
		l.gen.End(errPremature)
		return
	}
	if now-w.sampledAt < sampleInterval {
		return
	}
	t := l.wire.traffic()
	if w.sampled && (t.received != w.last.received || t.queued < w.last.queued+t.sent-w.last.sent) {
		w.movedAt = now
	}
	w.sampled, w.sampledAt, w.last = true, now, t
}

func (l *link) quiet() time.Duration {
	if l.owed == 0 {
		return 0
	}
	return l.now() - l.watch.movedAt
}
