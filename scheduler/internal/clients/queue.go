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
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/transport"
)

type writeState uint8

const (
	queued writeState = iota
	sending
	acknowledged
	covered // by the flush under way
	durable // on the destination; the journal may have yet to say whose the block is
)

// write is a write that has been answered. It cannot be read again from anywhere,
// so it stays queued until it is durable.
type write struct {
	block  *queuedBlock
	bytes  journal.Span
	data   []byte // nil for zeroes; never changed
	noHole bool
	state  writeState
	// A flush waits for it from due on, which is before its own version if it
	// stands in for writes that it made pointless.
	version, due ledger.Version
	// replaces is set if it gives the block all its content, in place of the source.
	replaces bool
}

// queuedBlock is a block with queued writes.
type queuedBlock struct {
	number int64
	writes []*write // oldest first
	// gate is the event that gave the block to clients. Their writes are neither
	// sent nor released until it is durable: a crash would copy the source over them.
	gate     uint64
	replaced bool
}

type queue struct {
	// QueuedBytes is the data of the writes, and ReleasedAt when one was last found durable.
	QueuedBytes int64
	ReleasedAt  time.Time
	// Unflushed is set while an acknowledged write is not covered by a flush.
	Unflushed bool

	writes  []*write // oldest first
	blocks  journal.RangeMap[*queuedBlock]
	version ledger.Version // the latest
	full    bool           // a write has found no room in this turn

	// Of the queue as this turn found it: the earliest due, the earliest that cannot
	// be written because its block is unreadable, and the last that a flush waits for.
	oldest, stuck, awaited ledger.Version
}

const (
	maxQueued  = 2048
	maxSending = 64
)

// Queued counts the writes that are not durable yet.
func (q *queue) Queued() int { return len(q.writes) }

// overlapping returns the queued writes that a read must see, oldest first, and
// whether they are all that it needs.
func (q *queue) overlapping(n int64, bytes journal.Span) (writes []*write, enough bool) {
	if b, _ := q.blocks.At(n); b != nil {
		for _, w := range b.writes {
			if w.bytes.Overlaps(bytes) {
				writes, enough = append(writes, w), enough || w.bytes.Covers(bytes)
			}
		}
	}
	return writes, enough
}

// overlay applies writes to buf, which holds the given bytes.
func overlay(buf []byte, bytes journal.Span, writes []*write) {
	for _, w := range writes {
		start, end := max(w.bytes.Start, bytes.Start), min(w.bytes.End, bytes.End)
		if target := buf[start-bytes.Start : end-bytes.Start]; w.data == nil {
			clear(target)
		} else {
			copy(target, w.data[start-w.bytes.Start:])
		}
	}
}

// tryWrite queues a write once the rest of its block is known to be readable.
func (c *Clients) tryWrite(r *Request, n int64) bool {
	if c.full = c.full || len(c.writes) >= maxQueued || len(c.writes) > 0 && c.QueuedBytes+int64(len(r.Buf)) > c.QueueBytes; c.full {
		return false
	}
	w := &write{bytes: r.Bytes, noHole: r.NoHole}
	if r.Command == Write {
		w.data = r.Buf
	}
	b, _ := c.blocks.At(n)
	if whole := c.Ledger.Job.Bytes(block.One(n)); r.Bytes != whole && !c.stored(n) && (b == nil || !b.replaced) {
		switch s := c.fetched(n); {
		case s == nil:
			return false
		case len(s.Bad) == 0:
		case slices.ContainsFunc(s.Bad, func(b table.BadRange) bool { return !r.Bytes.Covers(b.Bytes) }):
			return c.reply(r, fmt.Errorf("another part of this block is unreadable in the source: %w", syscall.EIO))
		case s.Phase != table.Waiting:
			return false
		default: // it covers all that is unreadable, so the block is whole again, and needs its slot no more
			earlier, _ := c.overlapping(n, whole)
			s.Dirty = block.All
			overlay(s.At(whole), whole, append(earlier, w))
			w = &write{bytes: whole, data: s.At(whole)}
			c.Table.Cancel(table.Forget, func(other *table.Slot) bool { return other == s })
			c.Ledger.Return(s.Blocks)
		}
	}
	if b == nil {
		b = &queuedBlock{number: n}
		c.blocks.Set(block.One(n), b)
	}
	c.version++
	w.block, w.version, w.due, w.data = b, c.version, c.version, slices.Clone(w.data)
	b.writes, c.writes = append(b.writes, w), append(c.writes, w)
	c.QueuedBytes, c.oldest = c.QueuedBytes+int64(len(w.data)), min(c.oldest, w.due)
	c.replace(w)
	return c.reply(r, nil)
}

// replace takes a block from the plan if w covers it and no slot has it.
func (c *Clients) replace(w *write) bool {
	b, blocks := w.block, block.One(w.block.number)
	if !c.Ledger.Is(b.number, ledger.Owed|ledger.Bad) || w.bytes != c.Ledger.Job.Bytes(blocks) {
		return false
	}
	c.Ledger.Take(blocks)
	b.gate, b.replaced, w.replaces = c.Ledger.Claim(blocks), true, true
	// Earlier writes would be durable before the block was the clients'.
	for _, earlier := range b.writes {
		if earlier.version < w.version {
			earlier.state, w.due, earlier.due = durable, min(w.due, earlier.due), math.MaxInt64
		}
	}
	return true
}

// sendWrites opens slots for the queued writes that may go.
func (c *Clients) sendWrites() {
	awaitedIsOnItsWay := false
	for _, w := range c.writes {
		if w.state == queued && c.own(w) && c.maySend(w) {
			s := c.Table.Open(table.ClientWrite, transport.Destination)
			c.Table.Lend(s, c.Ledger.Job.Origin(w.block.number))
			s.Bytes, s.Gate, s.Version, s.NoHole, s.Dirty = w.bytes, w.block.gate, w.version, w.noHole, block.All
			if w.data != nil {
				s.Data = block.All
			}
			overlay(s.At(w.bytes), w.bytes, []*write{w})
			w.state, c.Send = sending, append(c.Send, s)
		}
		awaitedIsOnItsWay = awaitedIsOnItsWay || w.state == sending && w.due <= c.awaited
	}
	pressed := c.full || len(c.writes) > maxQueued/2 || c.QueuedBytes > c.QueueBytes/2
	c.Hurry = c.Hurry || c.Unflushed && (pressed || c.awaited > 0 && !awaitedIsOnItsWay)
}

// own works towards giving a write's block to the clients, and reports whether
// that is in the journal. The source's data must be confirmed first.
func (c *Clients) own(w *write) bool {
	b := w.block
	switch mark, _ := c.Ledger.State.Marks.At(b.number); {
	case b.replaced || mark.Content == journal.Foreign:
	case c.Ledger.State.Confirmed(mark):
		b.gate = c.Ledger.Own(b.number)
	case c.stored(b.number):
		c.Hurry = true
		return false
	case !c.replace(w):
		if !c.Ledger.Is(b.number, ledger.Bad) {
			c.fetched(b.number)
		}
		return false
	}
	return true
}

func (c *Clients) maySend(w *write) bool {
	if w.block.gate > c.Turn.Synced || !c.Destination.Ready() || c.Turn.NoWrites ||
		c.Table.Count(table.ClientWrite) >= maxSending || c.Table.FreeBuffers() == 0 {
		return false
	}
	// NBD does not order requests in flight, so overlapping ones take turns.
	offset := c.Ledger.Job.Disks[transport.Destination].Offset
	aligned := c.Destination.Align(w.bytes, offset)
	return !c.Ledger.HeldBack(aligned, w.version) && !slices.ContainsFunc(w.block.writes, func(other *write) bool {
		blocking := other.state == sending || other.state == queued && other.version < w.version
		return blocking && c.Destination.Align(other.bytes, offset).Overlaps(aligned)
	})
}

// EndWrite follows the slot of a write, which was acknowledged unless it was cancelled.
func (q *queue) EndWrite(s *table.Slot) {
	i, _ := slices.BinarySearchFunc(q.writes, s.Version, func(w *write, v ledger.Version) int { return int(w.version - v) })
	if q.writes[i].state = queued; s.Fate == table.Proceed {
		q.writes[i].state, q.Unflushed = acknowledged, true
	}
}

// BeginFlush notes the writes that a new flush covers.
func (q *queue) BeginFlush() {
	q.Unflushed = false
	q.move(acknowledged, covered)
}

// Rewind sends again, in order, all that a lost cache may have held.
func (q *queue) Rewind() {
	q.move(acknowledged, queued)
	q.move(covered, queued)
}

func (q *queue) move(from, to writeState) {
	for _, w := range q.writes {
		if w.state == from {
			w.state = to
		}
	}
}

// Flushed follows a flush that has succeeded.
func (c *Clients) Flushed() {
	for _, w := range c.writes {
		if w.state == covered && w.replaces {
			w.block.gate = c.Ledger.Replaced(w.block.number)
		}
	}
	c.move(covered, durable)
}

// releaseWrites drops the writes that are safe, and takes stock of the rest.
func (c *Clients) releaseWrites() {
	c.oldest, c.stuck, c.awaited = math.MaxInt64, math.MaxInt64, 0
	c.writes = slices.DeleteFunc(c.writes, func(w *write) bool {
		b := w.block
		if w.state != durable || b.gate > c.Turn.Synced {
			if c.oldest = min(c.oldest, w.due); c.Ledger.Is(b.number, ledger.Bad) && w.bytes != c.Ledger.Job.Bytes(block.One(b.number)) {
				c.stuck = min(c.stuck, w.due)
			}
			return false
		}
		if b.writes = slices.DeleteFunc(b.writes, func(other *write) bool { return other == w }); len(b.writes) == 0 {
			c.blocks.Clear(block.One(b.number))
		}
		c.QueuedBytes, c.ReleasedAt = c.QueuedBytes-int64(len(w.data)), c.Turn.Now
		return true
	})
}

func (c *Clients) tryFlush(r *Request) bool {
	if r.barrier == 0 {
		r.barrier = c.version + 1
	}
	switch {
	case c.oldest >= r.barrier:
		return c.reply(r, nil)
	case c.stuck < r.barrier:
		return c.reply(r, fmt.Errorf("a write waits for a block that the source cannot give: %w", syscall.EIO))
	case c.awaited == 0:
		c.awaited = r.barrier - 1
	}
	return false
}
