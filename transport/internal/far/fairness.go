package far

import "time"

const (
	// On a full link, fairLogins leave another connection a third.
	fairLogins = 2
	// The link counts as full from a queue of fullQueue round trips and at least leastQueue,
	// and until less than a third of that is left. queueMemory outlasts TCP's swings.
	fullQueue   = 0.3
	leastQueue  = 4 * time.Millisecond
	queueMemory = 2 * time.Second
)

// roundTripper is a login whose TCP may be in sight.
type roundTripper interface {
	RoundTrip() (present, least time.Duration)
}

// fairness gives logins a rest while the link is full. They are for a link that loses packets or is too long for
// ssh's window. A pace cannot do this, since above ssh a queue in the link looks like one in the socket.
type fairness struct {
	// queue is in round trips.
	queue float64
	full  bool
}

// watchQueue follows each pulse.
func (s *session) watchQueue(elapsed time.Duration) {
	var queue, seen float64
	for _, p := range s.all {
		if p.tcp == nil || p.silent || p.load == 0 { // an idle one's figure is out of date
			continue
		}
		if present, least := p.tcp.RoundTrip(); least > 0 {
			queue, seen = queue+max(present-least, 0).Seconds()/max(least.Seconds(), leastQueue.Seconds()/fullQueue), seen+1
		}
	}
	if seen > 0 {
		s.queue += (queue/seen - s.queue) * min(elapsed.Seconds()/queueMemory.Seconds(), 1)
		s.full = s.queue > fullQueue || s.full && s.queue > fullQueue/3
	}
}

// rest marks the logins that take no calls for now. They stay open, since a new one is dear.
func (s *session) rest() {
	working := 0
	for _, p := range s.all {
		if p.resting = false; !p.direct && !p.silent && !p.surplus {
			working++
			p.resting = s.full && working > fairLogins
		}
	}
}
