package far

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far/ssh"
	"nbdcpy/transport/internal/far/wire"
)

const (
	// directPatience is how long direct connections are waited for, beyond their
	// round trips, before ssh is turned to for more or new paths.
	directPatience = time.Second
	// maxLogins stays below the ten unfinished logins that sshd allows by default.
	usualLogins, maxLogins = 4, 8
	// A login that has taken this long and this many round trips may have been cut off
	// without a word. While the link is broken it is then joined by others, up to maxRivals.
	loginPatience, loginTrips = 5 * time.Second, 30
	maxRivals                 = 4

	firstPause = 100 * time.Millisecond
	// The longest pause between attempts while the link is broken, and while it is not.
	brokenPause, leisurePause = 2 * time.Second, 5 * time.Minute
)

// attempts are the tries to make paths of one kind.
type attempts struct {
	running   int
	failures  int       // in a row
	startedAt time.Time // the latest
	notBefore time.Time
	worked    bool  // one has succeeded
	refusal   error // the last one has failed in a way that will not pass
}

func (a *attempts) pause(longest time.Duration) {
	a.notBefore = time.Now().Add(min(firstPause<<min(a.failures, 16), longest))
	a.failures++
}

// dialled returns what tells the addresses at which a login has reached its host, or nil.
func dialled(login io.ReadWriteCloser) func(context.Context) []netip.Addr {
	if s, ok := login.(*ssh.Session); ok {
		return s.Dialled
	}
	return nil
}

// dial starts the direct connections that are lacking: all at once, or only one after a failure.
func (s *session) dial(now time.Time) {
	a := &s.dials
	if s.target == nil || now.Before(a.notBefore) {
		return
	}
	lacking := s.wanted - s.lively(true)
	if a.failures > 0 {
		lacking = min(lacking, 1)
	}
	for ; a.running < lacking; a.running++ {
		s.workers.Go(s.dialOne)
	}
}

func (s *session) dialOne() {
	conn, err := s.target.Dial(s.ctx, func(roundTrip time.Duration) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.quickest = min(s.quickest, roundTrip)
	})
	s.mu.Lock()
	defer s.mu.Unlock()
	defer ring(s.wake)
	a := &s.dials
	if a.running--; err == nil {
		if s.lively(true) == 0 && len(s.calls) > 1 && s.broken() {
			s.gatherUntil = time.Now().Add(s.roundTrip / 4)
		}
		a.failures, a.worked, a.refusal = 0, true, nil
		s.add(conn, true)
		return
	}
	if a.refusal = nil; errors.Is(err, syscall.ECONNREFUSED) {
		a.refusal = err
	}
	if r := s.remote; !a.worked && !s.toldNoDirect && r.FirstPort != 0 && !s.ended() {
		s.toldNoDirect = true
		r.Notice(fmt.Sprintf("no direct connection to %s, which listens at %s (%v), so all data goes through ssh", r.Host, s.target.Address, driver.Reason(err)))
	}
	if s.broken() {
		a.pause(brokenPause)
	} else {
		a.pause(leisurePause)
	}
}

// login starts an ssh connection where direct ones cannot be had: to come back,
// or to carry more. One runs at a time, unless that holds up the coming back.
func (s *session) login(now time.Time) {
	a, d := &s.logins, &s.dials
	if s.lively(true) > 0 {
		s.directAt = now
		return
	}
	stuck := a.startedAt.Before(s.brokenAt) || now.Sub(a.startedAt) > loginPatience+loginTrips*s.roundTrip
	if a.running > 0 && (!s.broken() || !stuck || a.running >= maxRivals) {
		return
	}
	hopeful := s.target != nil && d.failures == 0 && (d.worked || !s.broken()) && now.Sub(s.directAt) < directPatience+3*s.roundTrip
	// While a silent login may yet come back, a new one must not go through a master that shares its fate.
	spare := slices.ContainsFunc(s.all, func(p *path) bool { return !p.direct })
	switch {
	case s.broken() && a.refusal != nil && len(s.all) == 0 && (!d.worked || d.refusal != nil):
		s.end(a.refusal)
	case hopeful, now.Before(a.notBefore), a.refusal != nil, spare && s.noSpare:
	case s.lively(false) == 0, !s.enough && s.crowded(now) && s.lively(false) < min(cmp.Or(s.remote.Connections, max(s.wanted, usualLogins)), maxLogins):
		a.running, a.startedAt = a.running+1, now
		s.workers.Go(func() { s.loginOne(spare, now) })
	}
}

func (s *session) loginOne(spare bool, began time.Time) {
	var terms wire.Terms
	purpose := ssh.Return
	if spare {
		purpose = ssh.Spare
	}
	stream, err := s.remote.Login(s.ctx, purpose)
	if err == nil {
		terms, err = greet(s.ctx, stream, wire.Greeting{Join: s.terms.Life})
	}
	gone := err == nil && terms.Life != s.terms.Life
	if gone {
		_ = stream.Close()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	defer ring(s.wake)
	a := &s.logins
	if a.running--; s.broken() {
		a.pause(brokenPause) // until the far end has been heard
	}
	final := errors.Is(err, driver.ErrUnusable) || errors.Is(err, driver.ErrRejected) || errors.Is(err, ssh.ErrDenied)
	switch {
	case err == nil && !gone:
		s.add(stream, false)
	case !s.broken() && (final || gone):
		// With several machines behind one name, it may not even have been the far end's.
		s.noSpare = s.noSpare || spare
	case !s.broken():
		// Unless a break explains it, the host may be limiting logins.
		s.enough = s.enough || began.After(s.mendedAt)
	case gone:
		s.end(fmt.Errorf("the far end on %s is gone: %w", s.remote.Host, s.trouble))
	case final && spare:
		s.noSpare = true
	case final:
		a.refusal, s.trouble = err, err
	default:
		s.trouble = err
	}
}
