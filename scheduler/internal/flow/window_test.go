package flow

import (
	"testing"
	"time"
)

// path is a link of some delay and rate, kept as full as its window allows.
type path struct {
	window
	now, free time.Time
	flying    []flight
}

type flight struct {
	ticket Ticket
	due    time.Time
}

// run returns the blocks delivered in a time, and the largest window.
func (p *path) run(d, roundTrip, perBlock time.Duration) (delivered, widest int) {
	for end := p.now.Add(d); p.now.Before(end); delivered++ {
		for p.Busy < p.limit(p.now, roundTrip, false) {
			if p.free.Before(p.now) {
				p.free = p.now
			}
			p.free = p.free.Add(perBlock)
			f := flight{due: p.free.Add(roundTrip)}
			p.Enter(p.now, &f.ticket)
			p.flying = append(p.flying, f)
		}
		widest = max(widest, p.Busy)
		p.now = p.flying[0].due
		p.Leave(p.now, &p.flying[0].ticket, true)
		p.flying = p.flying[1:]
	}
	return delivered, widest
}

func TestTheWindowStaysShallowOnLoopback(t *testing.T) {
	p := path{now: time.Unix(1, 0)}
	if delivered, widest := p.run(time.Minute, 50*time.Microsecond, 500*time.Microsecond); widest > 6 || delivered < 119_000 {
		t.Errorf("%d blocks, with up to %d in flight", delivered, widest)
	}
}

func TestTheWindowFillsALongLinkWithinAFewRoundTrips(t *testing.T) {
	p := path{now: time.Unix(1, 0)}
	p.run(400*time.Millisecond, 100*time.Millisecond, 2*time.Millisecond)
	if delivered, widest := p.run(time.Minute, 100*time.Millisecond, 2*time.Millisecond); widest > 160 || delivered < 29_000 {
		t.Errorf("%d blocks, with up to %d in flight", delivered, widest)
	}
}

func TestTheWindowFollowsALinkThatChanges(t *testing.T) {
	p := path{now: time.Unix(1, 0)}
	p.run(10*time.Second, time.Millisecond, 2*time.Millisecond)
	p.run(10*time.Second, 100*time.Millisecond, 2*time.Millisecond)
	if delivered, _ := p.run(10*time.Second, 100*time.Millisecond, 2*time.Millisecond); delivered < 4500 {
		t.Errorf("only %d blocks after the delay grew", delivered)
	}
	p.run(20*time.Second, 100*time.Millisecond, 50*time.Millisecond)
	if _, widest := p.run(20*time.Second, 100*time.Millisecond, 50*time.Millisecond); widest > 12 {
		t.Errorf("%d blocks in flight after the rate fell", widest)
	}
}
