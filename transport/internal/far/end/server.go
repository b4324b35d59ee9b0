package end

import (
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far/wire"
	"nbdcpy/transport/internal/pace"
)

// partingGrace is how long the answer to a Goodbye has to arrive.
const partingGrace = 2 * time.Second

// server is a far end. Its state belongs to the goroutine of serve, which is also
// the loop of the endpoint's driver. Others reach it through post.
type server struct {
	config  Config
	grace   time.Duration
	packer  *wire.Packer
	budget  pace.Budget // on the near end's terms
	pacer   *pace.Pacer
	traffic atomic.Int64
	loop    *driver.Loop
	events  chan func()
	closers []func()
	gone    chan struct{}

	paths    []*path
	heardAt  time.Time
	pulsedAt time.Time
	leaving  bool
	leaveBy  time.Time // once the endpoint is closed
	parting  time.Duration

	endpoint
	requests
}

func newServer(g *wire.Greeting, config Config) *server {
	s := &server{
		config: config, grace: min(g.Grace, maxGrace), packer: wire.NewPacker(g.Compress), loop: driver.NewLoop(),
		events: make(chan func(), 64), gone: make(chan struct{}), heardAt: time.Now(),
	}
	s.pacer = s.budget.NewPacer()
	s.kept, s.running = map[uint64]*request{}, map[uint64]*request{}
	s.side = driver.Side{Loop: s.loop, Other: new(driver.Side), Emit: func(c driver.Completion) {
		c.Extents = slices.Clone(c.Extents)
		s.completions.Push(c)
	}}
	return s
}

// post has the loop run an event. The loop never waits for long, so neither does this.
func (s *server) post(event func()) {
	select {
	case s.events <- event:
		s.loop.Wake()
	case <-s.gone:
	}
}

func (s *server) serve() {
	runtime.LockOSThread() // for the ring
	defer runtime.UnlockOSThread()
	defer s.loop.Close()
	for !s.done() {
		for range len(s.events) {
			(<-s.events)()
		}
		for s.completions.Len() > 0 {
			s.complete(s.completions.Pop())
		}
		s.tend(time.Now())
		s.startReads()
		if d := s.side.Live(); d != nil {
			d.Push()
		}
		nap := driver.TickInterval
		if s.completions.Len() > 0 || s.done() {
			nap = 0
		}
		s.loop.Sleep(nap)
		s.loop.Tick(nap)
		s.loop.Reap()
	}
}

// tend does what is due with time.
func (s *server) tend(now time.Time) {
	select {
	case <-s.config.Stop:
		s.leave(driver.Drop, 0)
	default:
	}
	if now.Sub(s.pulsedAt) < wire.PulseInterval*3/4 {
		return
	}
	s.pulsedAt = now
	s.sendNotices()
	s.tendPaths()
	if now.Sub(s.heardAt) > s.grace {
		s.leave(driver.Release, 0)
	}
}

// leave closes the endpoint for the last time. The far end then stays for at most
// parting, while a path is open.
func (s *server) leave(kind driver.Kind, parting time.Duration) {
	if s.parting, s.leaveBy = parting, (time.Time{}); !s.leaving {
		s.leaving, s.opening = true, nil
		s.shut(kind)
	}
}

func (s *server) done() bool {
	if !s.leaving || s.side.Active() || s.completions.Len() > 0 {
		return false
	}
	if s.leaveBy.IsZero() {
		s.leaveBy = time.Now().Add(s.parting)
	}
	return len(s.paths) == 0 || !time.Now().Before(s.leaveBy)
}

// close gives up the claims only now that the endpoint is closed.
func (s *server) close() {
	s.side.LetGo()
	for _, closer := range s.closers {
		closer()
	}
	for _, p := range s.paths {
		p.Close()
	}
	close(s.gone)
}
