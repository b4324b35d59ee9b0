package link

import (
	"fmt"
	"time"

	"nbdcpy/transport"
)

const (
	kinds       = transport.Stat + 1
	maxPatience = 6 * time.Hour
)

// silence is how long a link may stay quiet. That is learnt for each kind of
// request, since a server may be honestly slow at one and quick at the rest.
type silence struct {
	// Outstanding counts the requests that the engine has.
	Outstanding int
	owed        [kinds]int
	extra       [kinds]time.Duration // beyond Timeout
}

// Sent counts a request that is submitted.
func (l *Link) Sent(kind transport.Kind) {
	l.Outstanding++
	l.owed[kind]++
}

// Answered counts its answer.
func (l *Link) Answered(kind transport.Kind) {
	l.Outstanding--
	l.owed[kind]--
}

// Took lets the patience for a kind of request fall back towards what it really takes.
func (l *Link) Took(kind transport.Kind, latency time.Duration) {
	l.extra[kind] = min(l.extra[kind], max(3*latency-l.Timeout, l.extra[kind]/2))
}

// Owes reports whether a request of this kind is outstanding.
func (l *Link) Owes(kind transport.Kind) bool { return l.owed[kind] > 0 }

// TimedOut drops a link that owes a reply and has been quiet for too long, and reports whether it did.
func (l *Link) TimedOut() bool {
	if l.Health.Quiet == 0 || l.Outstanding == 0 || l.state != ready && l.state != checking {
		return false
	}
	limit := l.Timeout
	for kind, owed := range l.owed {
		if owed > 0 {
			limit = max(limit, l.Timeout+l.extra[kind])
		}
	}
	if !l.turn.Reached(l.turn.Now.Add(limit - l.Health.Quiet)) {
		return false
	}
	for kind, owed := range l.owed {
		if owed > 0 {
			l.extra[kind] = min(3*limit, maxPatience) - l.Timeout
		}
	}
	l.Drop(transport.Drop, fmt.Errorf("no byte moved for %s", l.Health.Quiet.Round(time.Millisecond)))
	return true
}
