// Package pace decides when bytes may go onto a link that others use too. A [Budget]
// has what the user allows. Each way to a peer has a [Pacer], which keeps within
// that, and whose governor makes room for other traffic on that way.
package pace

import (
	"sync"
	"time"
)

// Terms are the user's.
type Terms struct {
	// Limit is in bytes a second for each direction; 0 is none.
	Limit int64
	// Yield takes only what others leave.
	Yield bool
}

// MaxLimit is more than any link carries.
const MaxLimit = 1 << 50

// Direction is as this host sees it. A link carries both at once, so each has the whole limit.
type Direction uint8

// The directions.
const (
	Out Direction = iota
	In
)

const (
	// limitBurst is the unused time that may be made up for. It covers a busy
	// host's delays, and is a small part of a few seconds.
	limitBurst = 100 * time.Millisecond
	// Each packet has these headers, and up to packetBytes of ours.
	headerBytes, packetBytes = 52, 1448
)

// Budget is shared by all Pacers of a process, on any goroutine. The zero value has no limit.
type Budget struct {
	mu      sync.Mutex // also guards the Pacers
	terms   Terms
	buckets [2]bucket // by Direction
}

// Set changes the terms. At a new limit the bytes that wait go at once, since they were cut to suit the old one.
func (b *Budget) Set(terms Terms) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if terms.Limit = min(max(terms.Limit, 0), MaxLimit); terms.Limit != b.terms.Limit {
		b.buckets[Out].rate, b.buckets[In].rate = 0, 0
	}
	b.terms = terms
}

// Terms returns those in force.
func (b *Budget) Terms() Terms {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.terms
}

// onTheWire adds the headers of the packets that carry n bytes.
func onTheWire(n int64) float64 { return float64(n + (n+packetBytes-1)/packetBytes*headerBytes) }

// bucket serves bytes at a rate, in the order in which they were booked. Its
// debt is in bytes and not in time, so a new rate applies to those that wait.
type bucket struct {
	rate            float64 // 0 serves all at once
	booked, granted float64
	filledAt        time.Time
}

func (b *bucket) fill(now time.Time, rate float64, burst time.Duration) {
	if b.rate == 0 || rate == 0 {
		b.granted = b.booked
	}
	b.granted = min(b.granted+b.rate*max(now.Sub(b.filledAt), 0).Seconds(), b.booked+rate*burst.Seconds())
	b.rate, b.filledAt = rate, now
}

// book returns the place of n bytes in the queue. They may go once all before them are paid for.
func (b *bucket) book(n float64) (place float64) {
	place, b.booked = b.booked, b.booked+n
	return place
}

func (b *bucket) delay(place float64) time.Duration {
	if b.rate == 0 || place <= b.granted {
		return 0
	}
	return time.Duration(min((place-b.granted)/b.rate, longestDelay.Seconds())*float64(time.Second)) + time.Microsecond
}
