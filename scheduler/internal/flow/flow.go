// Package flow says how much one side has in flight, in what sizes, on how many
// connections, and how often it is flushed. Every tuning constant is here, with
// its reason.
package flow

import (
	"cmp"
	"math/bits"
	"time"

	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/link"
	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

// Settings are the user's.
type Settings struct {
	Requests    int   // on each connection; 0 is automatic
	RequestSize int64 // 0 is a block
	Checkpoint  time.Duration
}

// Flow is one side's flow control. It counts bytes.
type Flow struct {
	// Gentle keeps hardly any queue, so that clients' requests do not wait in one.
	Gentle bool
	// BlockSize is 0 in a plan without blocks.
	BlockSize int64

	turn     *turn.Turn
	link     *link.Link
	settings Settings
	meter
	distance
	queue
	connections
	zeroes
	pending    bool  // a change in the number of connections
	replyBytes int64 // of the outstanding reads, up to blockingBytes each
}

const (
	// A near server needs nearBlocks to keep its CPUs and disks busy.
	nearBlocks = 4
	// Small requests let blocks finish in order, and lose little at a cut. Image
	// formats take less than a cluster badly, so writes stay as large as the usual one.
	leastRead  = 16 << 10
	leastWrite = 64 << 10
	// Requests are long enough that the time which a server takes for any is a small part.
	serviceShare = 4

	autoRequests = 256 // on each connection

	// After oneAtATime setbacks a link carries one block at a time. After more, it
	// does so in ever smaller requests, a few at a time, and with FUA, which keeps
	// what gets through from being sent again.
	oneAtATime       = 2
	cautiousRequests = 4
	// A link that lives for less than shortLife is flaky.
	shortLife = 10 * time.Second

	// The filesystem copies up to CloneSlots runs of CloneBlocks at once.
	CloneBlocks = 1024
	CloneSlots  = 2
	// SpareSlots may wait for the journal or a retry without narrowing the window,
	// and as many buffers are kept for clients.
	SpareSlots = 8
	// A block weighs at least a 1/SparsestBlock of its size, since it takes a whole buffer.
	SparsestBlock = 4

	// claimSeconds of work make a batch of claims.
	claimSeconds  = 0.1
	minClaimBatch = 16
)

// New returns the flow control of a link.
func New(t *turn.Turn, l *link.Link, settings Settings) Flow {
	return Flow{turn: t, link: l, settings: settings, zeroes: zeroes{zeroBlocks: firstZeroBlocks}}
}

func (f *Flow) flaky() bool {
	return f.link.Life > 0 && max(f.link.Life, f.turn.Now.Sub(f.link.Since)) < max(shortLife, 100*f.link.Info.RoundTrip)
}

func (f *Flow) cautious() bool { return f.link.Setbacks > oneAtATime }

func (f *Flow) leastRequest() int64 {
	if least := f.link.Info.LeastRequest; least > 0 {
		return min(least, f.BlockSize)
	}
	if f.link.Side == transport.Source {
		return min(leastRead, f.BlockSize)
	}
	return min(leastWrite, f.BlockSize)
}

// requestSize is what one connection carries in half a round trip, as a power of two.
func (f *Flow) requestSize() int64 {
	if !f.far() {
		return f.BlockSize
	}
	if f.probing {
		return f.leastRequest() // its own time on the wire is not the server's
	}
	roundTrip := f.link.Info.RoundTrip
	size := int64(f.mean() / float64(f.open()) * max(roundTrip/2, serviceShare*(f.least-roundTrip)).Seconds())
	if f.Singly() || f.sparing() && fullGain*f.mean()*f.least.Seconds() > float64(f.open()*blockingBytes) {
		// Replies that fit in the sockets are too few to fill the link, so each connection gets one that is larger.
		size = max(size, 2*f.Window()/int64(f.open())-1)
	}
	return min(max(int64(1)<<bits.Len64(uint64(size))/2, f.leastRequest()), f.BlockSize)
}

// LeastWeight is what a block counts for however little data it has. Near by, that
// is all of it, since more blocks in flight would only take memory.
func (f *Flow) LeastWeight() int64 {
	if f.far() {
		return f.BlockSize / SparsestBlock
	}
	return f.BlockSize
}

// MayIssue reports whether another request may go to the engine. One with a weight needs room in the window.
func (f *Flow) MayIssue(kind transport.Kind, length, weight int64, urgent bool) bool {
	l := f.link
	limit := f.open() * cmp.Or(f.settings.Requests, autoRequests)
	if l.Ready() && f.cautious() {
		limit = min(limit, cautiousRequests)
	}
	return l.Outstanding < limit && (weight == 0 || f.InFlight < f.Window()) && (urgent || !f.wouldShare(kind, length))
}

// Longest returns how much one Read or Write should carry, if the server takes limit.
// One that is to stay whole is cut only as far as it must be.
func (f *Flow) Longest(kind transport.Kind, limit int64, whole bool) int64 {
	if limit = min(limit, cmp.Or(f.settings.RequestSize, limit)); f.BlockSize == 0 || whole && !f.cautious() {
		return limit
	}
	if limit = min(limit, f.requestSize()); kind == transport.Write && f.local() {
		limit = min(limit, cmp.Or(f.link.Info.LocalWrite, limit))
	}
	if limit = min(limit, cmp.Or(f.portion(), limit)); f.cautious() {
		limit = min(limit, max(f.BlockSize>>(3*(f.link.Setbacks-oneAtATime)), block.PageSize))
	}
	return limit
}

// portion is the longest request that suits the side's pace, or 0. Where few may be in flight, they must still fill a round trip.
func (f *Flow) portion() int64 {
	portion, requests := f.link.Health.Portion, f.open()*cmp.Or(f.settings.Requests, autoRequests)
	if f.Singly() {
		requests = max(f.open()-1, 1)
	}
	if portion == 0 || !f.far() {
		return portion
	}
	return max(portion, int64(usualGain*f.rate()*f.latency())/int64(requests))
}

// Sent counts a request that goes to the engine, and gives it its place in the window.
func (f *Flow) Sent(kind transport.Kind, length, weight int64) Ticket {
	if f.replyBytes += replyBytes(kind, length); weight == 0 {
		return Ticket{entered: f.turn.Now}
	}
	return f.enter(f.turn.Now, weight)
}

// Ended counts one that has succeeded, failed or been lost.
func (f *Flow) Ended(kind transport.Kind, length int64, t Ticket, succeeded bool) {
	f.replyBytes, f.InFlight = f.replyBytes-replyBytes(kind, length), f.InFlight-t.weight
	if !succeeded {
		return
	}
	if f.exchanged(kind, f.turn.Now.Sub(t.entered)); t.weight > 0 {
		f.deliver(f.turn.Now, t, kind != transport.Zero)
	}
}

// WantsFUA reports whether writes are to carry FUA.
func (f *Flow) WantsFUA() bool { return f.link.Info.CanFUA && (!f.link.Info.CanFlush || f.cautious()) }

// Pause is the time between flushes. It starts short in every generation, and
// stays short on a link that has been short-lived, which would otherwise lose
// most of what it carries.
func (f *Flow) Pause() time.Duration {
	longest, age := f.settings.Checkpoint, f.turn.Now.Sub(f.link.Since)
	switch {
	case f.link.Life == 0:
		return min(longest, max(longest/16, age/8))
	case f.link.Setbacks > 0:
		return 0
	}
	// A flush takes a round trip or more, which is a pause in itself.
	return max(min(longest, age/2, max(age, f.link.Life)/64-f.link.Info.RoundTrip), 0)
}

// ClaimBatch is how many blocks to claim at once for a destination that is fed by source.
func (f *Flow) ClaimBatch(source *Flow) int64 {
	return max(minClaimBatch, max(source.Window(), int64(f.rate()*claimSeconds))/f.BlockSize)
}
