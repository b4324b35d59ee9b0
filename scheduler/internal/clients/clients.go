// Package clients answers the requests of serve's clients. It answers a write once that
// would outlive the process, and keeps it until it is durable.
package clients

import (
	"fmt"
	"math"
	"slices"
	"syscall"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/ledger"
	"nbdcpy/scheduler/internal/link"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

// Command is scheduler.Command.
type Command uint8

// The commands.
const (
	Read Command = iota
	Write
	Zero
	Flush
	Map
)

// Request is scheduler.Request, with its progress.
type Request struct {
	Command Command
	Bytes   journal.Span
	Buf     []byte
	NoHole  bool
	Done    func(*Request)

	Err     error
	Extents []transport.Extent

	pinned  []*write // Read: the queued writes to lay over the destination's bytes
	barrier int64    // Flush: the first answer to a write that it does not cover
}

// ErrShutdown answers the requests that come too late.
var ErrShutdown = fmt.Errorf("the export is closing: %w", syscall.ESHUTDOWN)

// Config is what Clients work on.
type Config struct {
	Turn        *turn.Turn
	Ledger      *ledger.Ledger
	Table       *table.Table
	Destination *link.Link
	// SourceMap is extents.Map.Lookup for the source.
	SourceMap  func(n int64) (data block.Mask, end int64, known bool)
	QueueBytes int64
}

// Clients holds the requests, whose number the server in front of the loop bounds.
type Clients struct {
	Config
	// Step leaves work for its caller: blocks to Fetch from the source or to Map
	// there, and slots to Send.
	Fetch, Map []int64
	Send       []*table.Slot
	Hurry      bool // a request waits for a flush

	fetching bool       // one waits for the source
	backlog  []*Request // tried again on every turn, oldest first
	reading  []read
	replies  []*Request
	activeAt time.Time // when the last request came
	queue
}

// read is a request that the destination is answering.
type read struct {
	slot    *table.Slot
	request *Request
}

const (
	// busyFor is how long the background copy gives way after a request.
	busyFor    = 200 * time.Millisecond
	maxMapRuns = 1024
)

// Busy reports whether the background copy should give way.
func (c *Clients) Busy() bool { return !c.Turn.Reached(c.activeAt.Add(busyFor)) }

// BackgroundSlots is the most blocks that the background copy may have in flight.
func (c *Clients) BackgroundSlots() int {
	switch {
	case !c.Busy():
		return math.MaxInt
	case c.fetching:
		return 0
	}
	return 1
}

// Idle reports whether no request or write is left.
func (c *Clients) Idle() bool { return len(c.backlog)+len(c.writes) == 0 }

// Step takes in new requests, and tries all that wait.
func (c *Clients) Step(arrived []*Request) {
	if len(arrived) > 0 {
		c.activeAt = c.Turn.Now
	}
	c.Fetch, c.Map, c.Send = c.Fetch[:0], c.Map[:0], c.Send[:0]
	c.fetching, c.Hurry, c.full = false, false, false
	c.settleWrites()
	c.backlog = slices.DeleteFunc(append(c.backlog, arrived...), c.try)
	c.sendWrites()
}

// try reports whether a request has been answered, or handed to a slot or the queue.
func (c *Clients) try(r *Request) bool {
	if r.Command == Flush {
		return c.tryFlush(r)
	}
	job := c.Ledger.Job
	n := job.BlockAt(r.Bytes.Start)
	limit := job.Bytes(block.One(n))
	if r.Command == Map {
		limit = journal.Span{End: job.Length}
	}
	switch {
	case c.Turn.Halting != nil:
		return c.reply(r, ErrShutdown)
	case r.Bytes.Start < 0 || r.Bytes.End <= r.Bytes.Start || !limit.Covers(r.Bytes):
		return c.reply(r, syscall.EINVAL)
	case r.Command == Map:
		return c.tryMap(r)
	case r.Command == Read:
		return c.tryRead(r, n)
	}
	return c.tryWrite(r, n)
}

func (c *Clients) reply(r *Request, err error) bool {
	r.Err, c.replies = err, append(c.replies, r)
	return true
}

// stored reports whether the destination holds a block, confirmed or not.
func (c *Clients) stored(n int64) bool { return c.Ledger.Is(n, ledger.Written|ledger.Done) }

func (c *Clients) tryRead(r *Request, n int64) bool {
	var covered bool
	switch r.pinned, covered = c.overlapping(n, r.Bytes); {
	case covered:
	case c.stored(n):
		if c.Destination.Ready() {
			c.reading = append(c.reading, read{c.Table.Read(table.ClientRead, transport.Destination, r.Bytes, r.Buf), r})
		}
		return c.Destination.Ready()
	default:
		s := c.fetched(n)
		if s == nil {
			return false
		}
		if slices.ContainsFunc(s.Bad, func(b table.BadRange) bool { return b.Bytes.Overlaps(r.Bytes) }) {
			return c.reply(r, syscall.EIO)
		}
		copy(r.Buf, s.At(r.Bytes))
	}
	overlay(r.Buf, r.Bytes, r.pinned)
	return c.reply(r, nil)
}

// EndRead follows a read of the destination. The writes that were queued when it
// was issued are laid over it, since they may have landed before it or after.
func (c *Clients) EndRead(s *table.Slot) {
	i := slices.IndexFunc(c.reading, func(r read) bool { return r.slot == s })
	r := c.reading[i].request
	switch c.reading = slices.Delete(c.reading, i, i+1); {
	case s.Fate != table.Proceed:
		c.backlog = append(c.backlog, r)
	case s.Err != nil:
		c.reply(r, fmt.Errorf("%s: %w", s.Err.Error(), syscall.EIO))
	default:
		overlay(r.Buf, r.Bytes, r.pinned)
		c.reply(r, nil)
	}
}

// fetched returns the slot that holds a block's source data. If there is none
// yet, it sees to it that there will be, once, and ahead of the background.
func (c *Clients) fetched(n int64) *table.Slot {
	s := c.Table.Holding(n)
	if s == nil {
		c.Fetch = append(c.Fetch, n)
	} else if c.Table.Expedite(s); s.Task == table.Block && s.Phase > table.Reading && s.Fate <= table.Rewrite {
		return s
	}
	c.fetching = true
	return nil
}

func (c *Clients) tryMap(r *Request) bool {
	if !c.Ledger.SumsCurrent() {
		c.Turn.Again()
		return false
	}
	job := c.Ledger.Job
	for pos, steps := r.Bytes.Start, 0; pos < r.Bytes.End && steps < maxMapRuns; steps++ {
		n := job.BlockAt(pos)
		zero, end, known := c.isZero(n)
		if !known {
			c.Map = append(c.Map, n)
			break
		}
		next := min(job.Bytes(journal.Span{Start: n, End: end}).End, r.Bytes.End)
		if last := len(r.Extents) - 1; last >= 0 && r.Extents[last].Empty == zero {
			r.Extents[last].Length += next - pos
		} else {
			r.Extents = append(r.Extents, transport.Extent{Length: next - pos, Empty: zero})
		}
		pos = next
	}
	return len(r.Extents) > 0 && c.reply(r, nil)
}

// isZero reports whether a block reads as zero, and how far that goes.
func (c *Clients) isZero(n int64) (zero bool, end int64, known bool) {
	queued, end := c.blocks.At(n)
	mark, markEnd := c.Ledger.State.Marks.At(n)
	switch end = min(end, markEnd); {
	case queued != nil:
		return false, end, true
	case !c.Ledger.State.Confirmed(mark):
		data, mapEnd, known := c.SourceMap(n)
		return data == 0, min(end, mapEnd), known
	case mark.Content != journal.Summed:
		return false, end, true
	}
	_, zeroEnd := c.Ledger.Recorded(n)
	return zeroEnd > n, min(end, max(zeroEnd, n+1)), true
}

// Answer gives the clients their replies, once the turn's events are appended.
func (c *Clients) Answer() {
	for _, r := range c.replies {
		r.Done(r)
	}
	c.replies = slices.Delete(c.replies, 0, len(c.replies))
}

// Dismiss fails the requests that are left, and some more. The engine must not have their buffers.
func (c *Clients) Dismiss(more []*Request) {
	for _, r := range c.reading {
		more = append(more, r.request)
	}
	for _, w := range c.writes {
		if !w.answered() {
			more = append(more, w.request)
		}
	}
	for _, r := range append(more, c.backlog...) {
		c.reply(r, ErrShutdown)
	}
	c.backlog, c.reading, c.writes = nil, nil, nil
	c.Answer()
}
