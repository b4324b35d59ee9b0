package clients

import (
	"slices"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/ledger"
	"nbdcpy/scheduler/internal/table"
)

type writeState uint8

const (
	queued writeState = iota
	sending
	acknowledged
	covered // by the flush under way
	durable // on the destination; the journal may have yet to say whose the block is
)

// write is a client's write or zero. It cannot be read again from anywhere, so it
// stays queued until it is durable, which may be long after its answer.
type write struct {
	request *Request // nil once it is answered
	answer  int64    // its place among the answers
	block   *queuedBlock
	bytes   journal.Span
	data    []byte // nil for zeroes; never changed
	noHole  bool
	state   writeState
	version ledger.Version
}

func (w *write) answered() bool { return w.request == nil }

// queuedBlock is a block with queued writes.
type queuedBlock struct {
	number int64
	writes []*write // oldest first
	// gate is the event that claimed the block for clients, or gave it to them. Their writes
	// are neither sent nor answered until it is durable: a crash would copy the source over them.
	gate uint64
	// replacement gives the block all its content in place of the source, and has yet to be flushed.
	replacement *write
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

	answers int64 // how many writes have been answered
	oldest  int64 // the first of those answers whose write is not durable
	// forfeited is set from FlushFailed until a client has heard of it.
	forfeited bool
}

const (
	maxQueued  = 2048
	maxSending = 64
)

// enqueue gives a write its version, and a copy of its data.
func (q *queue) enqueue(w *write, b *queuedBlock) {
	if len(b.writes) == 0 {
		q.blocks.Set(block.One(b.number), b)
	}
	q.version++
	w.block, w.version, w.data = b, q.version, slices.Clone(w.data)
	b.writes, q.writes = append(b.writes, w), append(q.writes, w)
	q.QueuedBytes += int64(len(w.data))
}

// release undoes enqueue, but leaves it to the caller to take w out of writes.
func (q *queue) release(w *write) {
	b := w.block
	if b.writes = slices.DeleteFunc(b.writes, func(other *write) bool { return other == w }); len(b.writes) == 0 {
		q.blocks.Clear(block.One(b.number))
	}
	q.QueuedBytes -= int64(len(w.data))
}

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
		if b := w.block; w.state == covered && b.replacement == w {
			b.gate, b.replacement = c.Ledger.Replaced(b.number), nil
		}
	}
	c.move(covered, durable)
}
