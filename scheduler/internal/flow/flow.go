// Package flow says how much one side has in flight, in what sizes, and how often
// it is flushed. Every tuning constant is here, with its reason.
package flow

import (
	"cmp"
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

// Flow is one side's flow control.
type Flow struct {
	window
	// Gentle keeps hardly any queue, so that clients' requests do not wait in one.
	Gentle bool
	// BlockSize is 0 in a plan without blocks.
	BlockSize int64

	turn       *turn.Turn
	link       *link.Link
	settings   Settings
	replyBytes int64 // of the outstanding reads, up to blockingBytes each
	zeroBlocks int64 // in one request
}

const (
	autoRequests = 256 // on each connection

	// After oneAtATime setbacks a link carries one block at a time. After more, it
	// does so in ever smaller requests, a few at a time, and with FUA, which keeps
	// what gets through from being sent again.
	oneAtATime       = 2
	cautiousRequests = 4
	// A link that lives for less than shortLife is flaky.
	shortLife = 10 * time.Second

	// A request for zeroes is kept short enough not to hold up a checkpoint.
	firstZeroBlocks = 64
	MaxZeroBlocks   = 1024
	slowZero        = 2 * time.Second
	quickZero       = 500 * time.Millisecond
	minZeroSlots    = 16

	// The filesystem copies up to CloneSlots runs of CloneBlocks at once.
	CloneBlocks = 1024
	CloneSlots  = 2
	// SpareSlots may wait for the journal or a retry without narrowing the window,
	// and as many buffers are kept for clients.
	SpareSlots = 8

	// claimSeconds of work make a batch of claims.
	claimSeconds  = 0.1
	minClaimBatch = 16
)

// New returns the flow control of a link.
func New(t *turn.Turn, l *link.Link, settings Settings) Flow {
	return Flow{turn: t, link: l, settings: settings, zeroBlocks: firstZeroBlocks}
}

func (f *Flow) flaky() bool {
	return f.link.Life > 0 && max(f.link.Life, f.turn.Now.Sub(f.link.Since)) < shortLife
}

func (f *Flow) cautious() bool { return f.link.Setbacks > oneAtATime }

// Window returns how many blocks may be in flight now.
func (f *Flow) Window() int {
	// Where a block takes far longer than a round trip, a second in flight adds
	// little but what the next cut will lose.
	l := f.link
	if l.Setbacks >= oneAtATime || f.flaky() && f.least > max(10*l.Info.RoundTrip, slowBlock) {
		return 1
	}
	return f.limit(f.turn.Now, l.Info.RoundTrip, f.Gentle || l.Side == transport.Destination && f.flaky())
}

// HasRoom reports whether another block may enter.
func (f *Flow) HasRoom() bool { return f.link.Ready() && f.Busy < f.Window() }

// MayIssue reports whether another request may go to the engine.
func (f *Flow) MayIssue(kind transport.Kind, length int64, urgent bool) bool {
	l := f.link
	limit := max(l.Health.Connections, 1) * cmp.Or(f.settings.Requests, autoRequests)
	if l.Ready() && f.cautious() {
		limit = min(limit, cautiousRequests)
	}
	return l.Outstanding < limit && (urgent || !f.wouldShare(replyWeight(kind, length)))
}

// Longest returns how much one Read or Write should carry.
func (f *Flow) Longest(kind transport.Kind, limit int64) int64 {
	limit = min(limit, cmp.Or(f.settings.RequestSize, limit))
	if kind == transport.Write && f.local() {
		limit = min(limit, cmp.Or(f.link.Info.LocalWrite, limit))
	}
	if f.cautious() && f.BlockSize > 0 {
		limit = min(limit, max(f.BlockSize>>(3*(f.link.Setbacks-oneAtATime)), block.PageSize))
	}
	return limit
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
	return min(longest, age/2, max(age, f.link.Life)/64)
}

// ClaimBatch is how many blocks to claim at once for a destination that is fed by source.
func (f *Flow) ClaimBatch(source *Flow) int64 {
	return int64(max(minClaimBatch, source.Window(), int(f.rate()*claimSeconds)))
}

// Zeroes returns how many runs of zeroes may be in flight, and of how many blocks.
func (f *Flow) Zeroes() (slots int, blocks int64) {
	if f.link.Setbacks >= oneAtATime {
		return 1, f.zeroBlocks
	}
	return max(minZeroSlots, f.Window()), f.zeroBlocks
}

// Zeroed takes in how long a request for a run of zeroes took.
func (f *Flow) Zeroed(blocks int64, latency time.Duration) {
	if latency > slowZero {
		f.zeroBlocks = max(min(f.zeroBlocks, blocks/2), 1)
	} else if latency < quickZero && blocks == f.zeroBlocks {
		f.zeroBlocks = min(2*blocks, MaxZeroBlocks)
	}
}

// ZeroTimedOut makes runs of zeroes shorter.
func (f *Flow) ZeroTimedOut() { f.zeroBlocks = max(f.zeroBlocks/8, 1) }

// The care for nbdkit's abort, which nbd/bugs.go describes: each large read gets a
// connection of its own, unless the link needs more in flight than that allows.
const (
	minSparingConnections = 8
	maxSparingRoundTrip   = 60 * time.Millisecond
	// blockingBytes is a reply that does not fit in a socket's buffer.
	blockingBytes = 128 << 10
)

func replyWeight(kind transport.Kind, length int64) int64 {
	if kind != transport.Read {
		return 0
	}
	return min(length, blockingBytes)
}

// Sent counts a request that goes to the engine.
func (f *Flow) Sent(kind transport.Kind, length int64) { f.replyBytes += replyWeight(kind, length) }

// Ended counts one that was answered or lost.
func (f *Flow) Ended(kind transport.Kind, length int64) { f.replyBytes -= replyWeight(kind, length) }

func (f *Flow) wouldShare(weight int64) bool {
	l := f.link
	if weight == 0 || l.Side != transport.Source || f.settings.Requests != 0 || l.Info.RoundTrip > maxSparingRoundTrip {
		return false
	}
	planned := l.Health.Connections
	if !f.turn.Reached(l.Since.Add(10*l.Info.RoundTrip + turn.Idle)) {
		planned = l.Info.Connections // the others may yet join
	}
	return planned >= minSparingConnections && f.product() < 0.7*float64(planned) &&
		f.replyBytes+weight > int64(max(l.Health.Connections, 1))*blockingBytes
}
