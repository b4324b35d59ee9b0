package export

import (
	"context"
	"slices"
	"time"

	"nbdcpy/transport/internal/driver"
)

// joinLimit bounds the dial and handshake of each further connection.
func joinLimit(roundTrip time.Duration) time.Duration { return max(5*time.Second, 20*roundTrip) }

// spread changes the number of links. Those beyond it take no more requests, and
// leave once all that they carried is answered and flushed.
func (x *export) spread(wanted int) {
	x.wanted, x.client.spread = wanted, wanted
	for n := len(x.links) + x.joining; n < wanted; n++ {
		x.dial()
	}
}

func (x *export) dial() {
	x.join(func() *session { return x.target.another(x.gen.Ctx, x.offered.RoundTrip) })
}

// startJoining has the links that Open could not wait for join.
func (x *export) startJoining() {
	if x.started {
		return
	}
	x.started = true
	x.followTrail()
	for r := x.redial; r != nil && r.left > 0; r.left-- {
		x.join(func() *session { return <-r.sessions })
	}
	x.spread(x.wanted)
}

// another makes a further connection, or returns nil.
func (t target) another(ctx context.Context, roundTrip time.Duration) *session {
	ctx, cancel := context.WithTimeout(ctx, joinLimit(roundTrip))
	defer cancel()
	s, _ := t.connect(ctx)
	return s
}

// join adds the session that connect returns, and does without if anything is amiss.
func (x *export) join(connect func() *session) {
	g := x.gen
	var l *link
	x.joining++
	g.Spawn(func() { l = x.admit(connect()) }, func() {
		if x.joining--; l == nil {
			return
		}
		if x.links = append(x.links, l); g.Cause() != nil {
			l.interrupt(x.polite)
		} else if x.disconnect != nil {
			l.stageGoodbye()
		}
	})
}

// admit makes a link of a session that describes its export as the first does, and closes any other.
func (x *export) admit(s *session) *link {
	if s == nil {
		return nil
	}
	if s.id != x.id || !s.export.CanMultiConn || s.export.CanDF != x.offered.CanDF || exportInfo(s.export) != exportInfo(x.offered) {
		s.leave()
		return nil
	}
	l, _ := newLink(x, s)
	return l
}

// inUse returns the links that take requests.
func (x *export) inUse() []*link {
	n := min(len(x.links), x.wanted)
	for x.links[n-1].standing == applicant {
		n--
	}
	return x.links[:n]
}

// unevenBytes is a difference in load that a request or two explain.
const unevenBytes = 128 << 10

// stuck is Health.Stuck.
func (x *export) stuck() (bytes int64) {
	var room [driver.MaxConnections]int64
	loads := room[:0]
	for _, l := range x.inUse() {
		loads = append(loads, l.load-l.owed*requestCost)
	}
	slices.Sort(loads)
	for _, load := range loads {
		bytes += max(load-2*loads[(len(loads)-1)/2]-unevenBytes, 0)
	}
	return bytes
}

// redial holds the connections that are dialled together with a generation's first.
type redial struct {
	sessions chan *session // one for each, which may be nil
	left     int
	cancel   context.CancelFunc
}

func (t target) redial(ctx context.Context, n int, roundTrip time.Duration) *redial {
	r := &redial{sessions: make(chan *session, n), left: n}
	ctx, r.cancel = context.WithCancel(ctx)
	for range n {
		go func() {
			s := t.another(ctx, roundTrip)
			if s != nil && !s.export.CanMultiConn { // it may be keeping the first one out
				s.leave()
				s = nil
			}
			r.sessions <- s
		}()
	}
	return r
}

// gather admits those that come within a time, so that the first requests are spread already.
func (r *redial) gather(x *export, within time.Duration) {
	for late := time.After(within); r.left > 0; r.left-- {
		select {
		case s := <-r.sessions:
			if l := x.admit(s); l != nil {
				x.links = append(x.links, l)
			}
		case <-late:
			return
		}
	}
}

// discard closes all that are left.
func (r *redial) discard() {
	for r.cancel(); r.left > 0; r.left-- {
		if s := <-r.sessions; s != nil {
			s.leave()
		}
	}
}
