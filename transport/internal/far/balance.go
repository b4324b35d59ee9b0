package far

import (
	"math"
	"slices"
	"time"

	"nbdcpy/transport/internal/far/wire"
)

const (
	// One connection leaves the link idle whenever TCP measures it, and many overrun
	// its queue. Linux keeps about fullPathBytes in flight on each, so a link that
	// holds more gets more.
	firstPaths    = 2
	fullPathBytes = 1536 << 10
	// periodTrips is the number of round trips over which a rate is measured.
	periodTrips = 10

	// trustBytes is what a login is taken to have served before it has shown anything.
	trustBytes = 1 << 20

	// Another login is worth its cost on a link so long that ssh's window or loss holds
	// one back: from a load that fills that window, or once data waits for some round trips.
	longRoundTrip = 10 * time.Millisecond
	busyBytes     = 2 << 20
	busyTrips     = 3
)

func (s *session) period() time.Duration { return max(periodTrips*s.quickest, time.Second) }

// choose returns the path for the next call, or nil. ssh carries none while there is a direct one.
func (s *session) choose() (best *path) {
	if !s.gatherUntil.IsZero() {
		return nil
	}
	for _, p := range s.all {
		if !p.silent && !p.surplus && !p.resting && (best == nil || p.direct && !best.direct || p.direct == best.direct && p.backlog() < best.backlog()) {
			best = p
		}
	}
	return best
}

// backlog compares paths of one kind. Direct ones start together, and take equal
// loads. Logins come one by one, and a late one stays many times slower than the
// first, which an equal load would leave idle. So theirs follows what they have served.
func (p *path) backlog() float64 {
	if p.direct {
		return float64(p.load)
	}
	return float64(p.load) / (p.served + trustBytes)
}

// fade forgets what the paths have served more than about a period ago.
func (s *session) fade(elapsed time.Duration) {
	for _, p := range s.all {
		p.served *= math.Exp(-elapsed.Seconds() / s.period().Seconds())
	}
}

// crowded reports whether another login might carry more.
func (s *session) crowded(now time.Time) bool {
	if limit := s.pacer.Terms().Limit; s.broken() || s.roundTrip < longRoundTrip || s.full && s.lively(false) >= fairLogins || s.pacer.State().HeldTo(limit) || s.farPace.HeldTo(limit) {
		return false
	}
	var load int64
	for _, p := range s.all {
		load += p.load
	}
	oldest := s.calls[s.floor]
	return load >= busyBytes || oldest != nil && oldest.dataBytes() > 0 && now.Sub(oldest.sentAt) > busyTrips*s.roundTrip
}

// spread changes the number of paths. Surplus ones take no more calls, and leave once they are idle.
func (s *session) spread(wanted int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.wanted, s.spreading = wanted, true
	ring(s.wake)
}

// widen doubles the paths if their sockets' buffers are about to hold them back.
func (s *session) widen(now time.Time) {
	elapsed := now.Sub(s.measuredAt)
	if elapsed < s.period() {
		return
	}
	traffic := s.remote.traffic.Load()
	inFlight := float64(traffic-s.measured) * s.quickest.Seconds() / elapsed.Seconds()
	if s.measured, s.measuredAt = traffic, now; s.remote.Connections == 0 && !s.spreading && inFlight > float64(s.wanted*fullPathBytes) {
		s.wanted = min(2*s.wanted, wire.MaxPaths)
	}
}

// shed marks the paths beyond those that are wanted, and closes them in their time.
// Beside direct ones, one login is kept to fall back on.
func (s *session) shed() {
	direct, logins := s.wanted, maxLogins
	if s.lively(true) > 0 {
		logins = 1
	}
	for _, p := range slices.Clone(s.all) {
		room := &logins
		if p.direct {
			room = &direct
		}
		if p.surplus = !p.silent && *room == 0; p.surplus && p.load == 0 {
			s.remove(p)
		} else if !p.silent && !p.surplus {
			*room--
		}
	}
}
