package link

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"nbdcpy/transport"
)

const (
	kinds       = transport.Record + 1
	maxPatience = 6 * time.Hour
)

// slowServer is how many times longer a server may take over a request if it answers pings meanwhile.
const slowServer = 10

// silence is how long a link may stay quiet. That is learnt for each kind of
// request, since a server may be honestly slow at one and quick at the rest.
type silence struct {
	// Outstanding counts the requests that the engine has.
	Outstanding int
	owed        [kinds]int
	extra       [kinds]time.Duration // beyond Timeout

	pinging bool
	pongAt  time.Time
	// slowSince is when the last answer but a ping's came, once there has been a ping.
	slowSince time.Time
}

// Sent counts a request that is submitted.
func (l *Link) Sent(kind transport.Kind) {
	l.Outstanding++
	l.owed[kind]++
}

// Answered counts its answer, which may be an error.
func (l *Link) Answered(kind transport.Kind, ping bool) {
	l.Outstanding--
	if l.owed[kind]--; ping {
		l.pinging, l.pongAt = false, l.turn.Now
	} else {
		l.slowSince = time.Time{}
	}
}

// Silence is for how long the side has owed an answer and given none, pings aside.
func (l *Link) Silence() time.Duration {
	if l.slowSince.IsZero() || l.Outstanding == 0 {
		return l.Health.Quiet
	}
	return max(l.Health.Quiet, l.turn.Now.Sub(l.slowSince))
}

// PingDue reports whether to send a small read now, to see if a quiet server is only slow.
func (l *Link) PingDue() bool {
	every := l.Timeout / 3
	if l.state != ready || l.Health.Broken != nil || l.pinging || l.Outstanding == 0 || l.Health.Quiet == 0 || !l.turn.Reached(l.turn.Now.Add(every-l.Health.Quiet)) || !l.turn.Reached(l.pongAt.Add(every)) {
		return false
	}
	l.pinging, l.slowSince = true, cmp.Or(l.slowSince, l.turn.Now.Add(-l.Health.Quiet))
	return true
}

// Took lets the patience for a kind of request fall back towards what it really takes.
func (l *Link) Took(kind transport.Kind, latency time.Duration) {
	l.extra[kind] = min(l.extra[kind], max(3*latency-l.Timeout, l.extra[kind]/2))
}

// Owes reports whether a request of this kind is outstanding.
func (l *Link) Owes(kind transport.Kind) bool { return l.owed[kind] > 0 }

// TimedOut drops a link that owes a reply and is dead, or has been quiet for too
// long. It reports whether the server may have been too slow.
func (l *Link) TimedOut() bool {
	silence := l.Silence()
	if silence == 0 || l.Outstanding == 0 || l.Health.Broken != nil || l.state != ready && l.state != checking {
		return false
	}
	if l.Health.Dead {
		l.Drop(transport.Drop, errors.New("the network has stopped delivering its packets"))
		return false
	}
	limit := l.Timeout
	for kind, owed := range l.owed {
		if owed > 0 {
			limit = max(limit, l.Timeout+l.extra[kind])
		}
	}
	if silence < slowServer*limit && (l.turn.Now.Sub(l.pongAt) < l.Timeout || !l.turn.Reached(l.turn.Now.Add(limit-l.Health.Quiet))) {
		return false
	}
	for kind, owed := range l.owed {
		if owed > 0 {
			l.extra[kind] = min(3*limit, maxPatience) - l.Timeout
		}
	}
	l.Drop(transport.Drop, fmt.Errorf("no answer for %s", silence.Round(time.Millisecond)))
	return true
}
