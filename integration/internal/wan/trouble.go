package wan

import (
	"slices"
	"strconv"
	"time"
)

// Reset breaks every established connection, as a firewall does that has lost its
// state. What is under way is lost, and both ends are told at once.
func (l *Link) Reset() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, c := range l.connections.doom(reset) {
		for way, s := range c.latest {
			l.sendReset(Direction(way), s)
		}
	}
}

// sendReset answers the host that sent s. A host obeys only a reset at exactly the
// byte that it expects; if s is out of date, its next segment gets another answer.
func (l *Link) sendReset(way Direction, s segment) {
	if !time.Now().Before(l.darkUntil) {
		l.senders[way].receive(s.reset())
	}
}

// Forget loses every packet of the established connections from now on, and tells
// neither end. New connections work.
func (l *Link) Forget() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.connections.doom(forgotten)
}

// Firewall leaves one port of the far host open. Attempts to connect to any other
// get no answer.
func (l *Link) Firewall(openPort string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.onlyPort = openPort
}

func (l *Link) barred(way Direction, s segment) bool {
	return l.onlyPort != "" && way == ToFar && s.opens() && strconv.Itoa(int(s.to.Port())) != l.onlyPort
}

// Blackout loses every packet for a while, and returns at once. It replaces a
// blackout that is going on, so a length of 0 ends one.
func (l *Link) Blackout(length time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.darkUntil = time.Now().Add(length)
}

// Every causes a trouble until the Link ends, at seeded intervals that are
// within a fifth of mean.
func (l *Link) Every(mean time.Duration, trouble func()) {
	interval := func() time.Duration {
		l.mu.Lock()
		defer l.mu.Unlock()
		return time.Duration(float64(mean) * (0.8 + 0.4*l.intervals.Float64()))
	}
	l.workers.Go(func() {
		for {
			select {
			case <-time.After(interval()):
				trouble()
			case <-l.ended:
				return
			}
		}
	})
}

type trigger struct {
	offeredBytes int64
	trouble      func()
}

// After causes a trouble once, with the packet that brings a direction's
// OfferedBytes to this count. No packet moves until trouble returns.
func (l *Link) After(way Direction, offeredBytes int64, trouble func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lanes[way].triggers = append(l.lanes[way].triggers, trigger{offeredBytes, trouble})
}

func (l *lane) takeTriggered() (troubles []func()) {
	reached := func(t trigger) bool { return t.offeredBytes <= l.OfferedBytes }
	for _, t := range l.triggers {
		if reached(t) {
			troubles = append(troubles, t.trouble)
		}
	}
	l.triggers = slices.DeleteFunc(l.triggers, reached)
	return troubles
}
