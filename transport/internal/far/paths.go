package far

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far/wire"
)

const (
	tendInterval = 50 * time.Millisecond
	// A path is silent once it has missed its pulse by silentTrips round trips, or by this.
	minLateness = 750 * time.Millisecond
	silentTrips = 4
)

var errClosed = errors.New("it was closed or reset")

// path is one connection to the far end, through ssh or direct.
type path struct {
	*wire.Conn
	direct                   bool
	spoke                    atomic.Bool // a frame has arrived
	silent, surplus, resting bool
	tcp                      roundTripper // nil for a direct one
	load                     int64        // the cost of its calls
	served                   float64      // that of the calls which it has finished lately
}

// paths is the part of a session that keeps it connected. The session's lock guards it.
//
// A silent path is not given up for that alone: in an outage it may be all there
// is, and TCP brings it back. It goes once a newer one shows that the link works.
type paths struct {
	all    []*path
	wanted int
	// Unless Spread chooses that number, it follows the traffic, which was measured at measuredAt.
	spreading  bool
	measured   int64
	measuredAt time.Time
	// quickest is the shortest round trip that was seen. Through ssh, one includes the waking of four processes.
	quickest time.Duration
	wake     chan struct{}
	// tendedAt is the last round of tend, and awakeAt the end of the last time that this process was stopped.
	tendedAt, awakeAt time.Time
	// gatherUntil keeps orphans from all going to the first of several new paths.
	gatherUntil time.Time

	trouble            error // the latest
	brokenAt, mendedAt time.Time
	unseen             bool // health has yet to report the last break
	// Until doubtUntil, a path that has taken over another's calls may turn out to be dead too.
	doubtUntil time.Time
	directAt   time.Time // when there last was a direct path, or else the session's start

	fairness
	dials, logins attempts
	noSpare       bool // a login that the job could do without has been refused
	enough        bool // one has failed otherwise, so no more are made for speed alone
	toldNoDirect  bool
}

func (s *session) startPaths(login io.ReadWriteCloser) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.wake, s.directAt, s.wanted = make(chan struct{}, 1), time.Now(), min(cmp.Or(s.remote.Connections, firstPaths), wire.MaxPaths)
	s.quickest = s.roundTrip
	s.add(login, false)
	s.workers.Go(s.supervise)
}

func (s *session) describe() (roundTrip time.Duration, connections int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.quickest, s.wanted
}

// add takes a new path into use. It needs the lock.
func (s *session) add(stream io.ReadWriteCloser, direct bool) {
	p := &path{Conn: wire.NewConn(stream, s.packer, s.pacer, &s.remote.traffic), direct: direct}
	p.tcp, _ = stream.(roundTripper)
	s.all = append(s.all, p)
	p.Send(wire.NearPulse(s.pacer.Terms()), nil) // before any request
	s.workers.Go(func() { s.receive(p) })
	for _, old := range slices.Clone(s.all) {
		// An idle login costs nothing, and may be the only one that the user can give.
		if old.silent && (old.direct || old.load > 0 || !direct) {
			s.remove(old)
		}
	}
	ring(s.wake)
}

func (s *session) receive(p *path) {
	defer p.Close()
	defer context.AfterFunc(s.ctx, p.Close)()
	for {
		f, err := p.Receive()
		if err == nil {
			if !p.spoke.Swap(true) {
				ring(s.wake)
			}
			err = s.handle(f)
		}
		if err == nil {
			continue
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		if errors.Is(err, driver.ErrProtocol) {
			s.end(err)
		} else if slices.Contains(s.all, p) {
			if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
				err = errClosed
			}
			s.trouble = fmt.Errorf("the connection to %s broke: %w", s.remote.Host, driver.Reason(err))
			s.remove(p)
		}
		return
	}
}

// remove closes a path, and leaves its calls to others. It needs the lock.
func (s *session) remove(p *path) {
	s.all = slices.DeleteFunc(s.all, func(other *path) bool { return other == p })
	s.workers.Go(p.Close)
	s.rest()
	s.orphan(p)
	ring(s.wake)
}

func (s *session) orphan(p *path) {
	if p.silent && p.load > 0 && !s.broken() {
		s.trouble = s.wentSilent()
	}
	for _, id := range slices.Sorted(maps.Keys(s.calls)) {
		if c := s.calls[id]; c.path == p {
			c.path, s.unseen, s.doubtUntil = nil, true, time.Now().Add(2*s.roundTrip+tendInterval)
			s.orphans.Push(c)
		}
	}
	p.load = 0
}

// lively counts the paths of a kind that are not silent.
func (s *session) lively(direct bool) (n int) {
	for _, p := range s.all {
		if !p.silent && p.direct == direct {
			n++
		}
	}
	return n
}

func (s *session) supervise() {
	tick := time.NewTicker(tendInterval)
	defer tick.Stop()
	for !s.ended() {
		s.mu.Lock()
		s.tend(time.Now())
		s.mu.Unlock()
		select {
		case <-tick.C:
		case <-s.wake:
		case <-s.ctx.Done():
		}
	}
}

func (s *session) tend(now time.Time) {
	if now.Sub(s.tendedAt) > minLateness {
		s.awakeAt = now
	}
	pulse := now.Truncate(wire.PulseInterval) != s.tendedAt.Truncate(wire.PulseInterval)
	s.fade(now.Sub(s.tendedAt))
	s.tendedAt = now
	limit, works := wire.PulseInterval+max(minLateness, silentTrips*s.roundTrip), false
	for _, p := range s.all {
		p.silent = now.Sub(p.Heard()) > limit && (p.silent || now.Sub(s.awakeAt) > limit)
		if works = works || !p.silent && p.spoke.Load(); pulse && p.Queued() == 0 {
			p.Send(wire.NearPulse(s.pacer.Terms()), nil)
		}
	}
	for _, p := range s.all {
		// Another path shows that the link works, and none may be coming to replace this one.
		if works && p.load > 0 && now.Sub(p.Heard()) > 2*limit && p.silent {
			s.orphan(p)
		}
	}
	s.noteHealth(now, works)
	if s.dials.running == 0 || now.After(s.gatherUntil) {
		s.gatherUntil = time.Time{}
	}
	s.widen(now)
	if pulse {
		s.watchQueue(wire.PulseInterval)
	}
	s.shed()
	s.rest()
	s.dial(now)
	s.login(now)
	s.dispatch()
}
