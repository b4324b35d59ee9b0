package sim

import (
	"cmp"
	"slices"
	"time"

	"nbdcpy/transport"
)

// path is a wide-area link: a bottleneck with a queue, and then a delay. It loses
// nothing, but it can cap each connection's window, as loss does.
type path struct {
	rate           float64 // bytes a second
	roundTrip      time.Duration
	maxWindow      int64 // 0 is no cap
	maxConnections int   // that the server admits
	// tunnel hides the path from our TCP. Each connection has maxWindow from the start, as ssh's channels do.
	tunnel bool

	freeAt  time.Time
	carried int64
}

const (
	segmentBytes  = 8 << 10
	initialWindow = 16 << 10
	// handshakeRoundTrips pass before a further connection can be used.
	handshakeRoundTrips = 5
)

// tcp is one generation's connections on a path. Its methods do nothing on nil.
type tcp struct {
	*path
	world           *world
	streams         []*stream
	wanted, joining int
	smoothed        time.Duration
	closed          bool
}

// stream is one connection. Its payload flows in one direction at a time, so it has one window.
type stream struct {
	*tcp
	window, unacknowledged, owed int64
	sentAt                       time.Time
	queue                        []*message
}

type message struct {
	unsent  int64
	arrived func()
}

func (p *path) dial(w *world, info *transport.Info) *tcp {
	if info.RoundTrip = p.roundTrip; p.maxConnections > 1 {
		info.MaxConnections = 64
	}
	t := &tcp{path: p, world: w, wanted: 1, smoothed: p.roundTrip}
	t.open()
	return t
}

func (t *tcp) open() { t.streams = append(t.streams, &stream{tcp: t, window: t.firstWindow()}) }

func (p *path) firstWindow() int64 {
	if p.tunnel {
		return p.maxWindow
	}
	return initialWindow
}

func (t *tcp) close() {
	if t != nil {
		t.closed = true
	}
}

func (t *tcp) spread(wanted int) {
	for t.wanted = wanted; len(t.streams)+t.joining < min(wanted, t.maxConnections); t.joining++ {
		t.world.after(handshakeRoundTrips*t.roundTrip, func() {
			t.joining--
			t.open()
		})
	}
}

func (t *tcp) inUse() []*stream { return t.streams[:min(len(t.streams), t.wanted)] }

func (t *tcp) report(health *transport.Health) {
	streams := slices.SortedFunc(slices.Values(t.inUse()), byLoad)
	if health.Connections, health.RoundTrip = len(streams), t.smoothed; t.tunnel {
		health.RoundTrip = 0
	}
	for _, s := range streams {
		health.Stuck += max(s.owed-2*streams[(len(streams)-1)/2].owed-128<<10, 0)
	}
}

func byLoad(a, b *stream) int { return cmp.Compare(a.owed, b.owed) }

func outbound(op transport.Op) int64 {
	if op.Kind == transport.Write {
		return op.Length
	}
	return 0
}

// take gives a request to the connection that owes least.
func (t *tcp) take(op transport.Op) *stream {
	if t == nil {
		return nil
	}
	s := slices.MinFunc(t.inUse(), byLoad)
	s.owed += int64(len(op.Buf))
	return s
}

func (s *stream) answered(op transport.Op) {
	if s != nil {
		s.owed -= int64(len(op.Buf))
	}
}

// carry takes a payload, which may be empty, one way.
func (s *stream) carry(bytes int64, arrived func()) {
	switch {
	case s == nil:
		arrived()
	case bytes == 0:
		s.world.after(s.roundTrip/2, arrived)
	default:
		if s.unacknowledged == 0 && s.world.now.Sub(s.sentAt) > 2*s.roundTrip+200*time.Millisecond {
			s.window = s.firstWindow() // it starts slowly again after a rest
		}
		s.queue = append(s.queue, &message{bytes, arrived})
		s.pump()
	}
}

// pump sends what the window allows. The window doubles in a round trip, until the path's queue is a round trip long.
func (s *stream) pump() {
	for w := s.world; len(s.queue) > 0 && s.unacknowledged < s.window && !s.closed; {
		m := s.queue[0]
		bytes := min(m.unsent, segmentBytes)
		if s.freeAt.Before(w.now) {
			s.freeAt = w.now
		}
		s.freeAt = s.freeAt.Add(time.Duration(float64(bytes) / s.rate * float64(time.Second)))
		s.unacknowledged, s.carried, s.sentAt = s.unacknowledged+bytes, s.carried+bytes, w.now
		queued := s.freeAt.Sub(w.now)
		if m.unsent -= bytes; m.unsent == 0 {
			s.queue = s.queue[1:]
			w.after(queued+s.roundTrip/2, m.arrived)
		}
		w.after(queued+s.roundTrip, func() {
			if queued > s.roundTrip {
				s.window = max(s.window-bytes/2, segmentBytes)
			} else if len(s.queue) > 0 {
				s.window = min(s.window+bytes, cmp.Or(s.maxWindow, s.window+bytes))
			}
			s.unacknowledged -= bytes
			s.smoothed += (queued + s.roundTrip - s.smoothed) / 8
			s.pump()
		})
	}
}
