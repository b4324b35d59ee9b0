package scheduler

import (
	"fmt"
	"math"
	"slices"
	"syscall"
	"time"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

type writeState uint8

const (
	writeQueued writeState = iota
	writeSending
	writeAcknowledged
	writeCovered // by the flush under way
	writeDurable // on the destination; the journal may have yet to say whose the block is
)

// clientWrite is a write that has been answered. It cannot be read again from
// anywhere, so it stays queued until it is durable.
type clientWrite struct {
	block  *hotBlock
	bytes  journal.Span
	data   []byte // nil for zeroes; never changed
	noHole bool
	state  writeState
	// order is its place among all writes. A flush waits for it from due on,
	// which is earlier if it stands in for writes that it made pointless.
	order, due int64
	// replaces is set if it gives the block all its content, in place of the source.
	replaces bool
}

// hotBlock is a block with queued writes.
type hotBlock struct {
	number int64
	writes []*clientWrite // oldest first
	// gate is the event that gave the block to clients. Their writes are neither
	// sent nor released until it is durable: a crash would copy the source over them.
	gate     uint64
	replaced bool
}

type writeQueue struct {
	queue       []*clientWrite // oldest first
	blocks      journal.RangeMap[*hotBlock]
	queuedBytes int64
	lastOrder   int64
	refused     bool // a write has found the queue full in this turn
	progressed  time.Time

	// Of the queue as this turn found it: the earliest due, and the earliest
	// that cannot be written because its block is unreadable.
	oldest, stuck int64
	oldestFlush   int64
}

const (
	maxQueuedWrites  = 2048
	maxSendingWrites = 64
)

// overlapping returns the queued writes that a read must see, oldest first, and
// whether they are all that it needs.
func (q *writeQueue) overlapping(block int64, bytes journal.Span) (writes []*clientWrite, covered bool) {
	hot, _ := q.blocks.At(block)
	if hot == nil {
		return nil, false
	}
	for _, w := range hot.writes {
		if w.bytes.Overlaps(bytes) {
			writes, covered = append(writes, w), covered || w.bytes.Covers(bytes)
		}
	}
	return writes, covered
}

// overlay applies writes to buf, which holds the given bytes.
func overlay(buf []byte, bytes journal.Span, writes []*clientWrite) {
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
func (m *machine) tryWrite(r *Request, block int64, bytes journal.Span) bool {
	q := &m.clients.writeQueue
	if q.refused || len(q.queue) >= maxQueuedWrites || len(q.queue) > 0 && q.queuedBytes+int64(len(r.Buf)) > m.tuning.WriteQueueBytes {
		q.refused = true
		return false
	}
	w := clientWrite{bytes: bytes, noHole: r.NoHole}
	if r.Command == Write {
		w.data = r.Buf
	}
	hot, _ := q.blocks.At(block)
	if whole := m.job.Bytes(one(block)); bytes != whole && !m.present(block) && (hot == nil || !hot.replaced) {
		s := m.fetch(block)
		switch {
		case s == nil:
			return false
		case len(s.bad) == 0:
		case slices.ContainsFunc(s.bad, func(b badRange) bool { return !bytes.Covers(b.bytes) }):
			return m.reply(r, fmt.Errorf("another part of this block is unreadable in the source: %w", syscall.EIO))
		case s.phase != gated:
			return false
		default: // it covers all that is unreadable, so the block is whole again
			earlier, _ := q.overlapping(block, whole)
			mending := w
			s.dirty = allData
			overlay(s.at(whole), whole, append(earlier, &mending))
			m.enqueueWrite(block, clientWrite{bytes: whole, data: s.at(whole)}, s)
			return m.reply(r, nil)
		}
	}
	m.enqueueWrite(block, w, nil)
	return m.reply(r, nil)
}

// enqueueWrite adds a copy of w, which may make a slot pointless.
func (m *machine) enqueueWrite(block int64, w clientWrite, pointless *slot) {
	q := &m.clients.writeQueue
	if w.block, _ = q.blocks.At(block); w.block == nil {
		w.block = &hotBlock{number: block}
		q.blocks.Set(one(block), w.block)
	}
	q.lastOrder++
	w.order, w.due, w.data = q.lastOrder, q.lastOrder, slices.Clone(w.data)
	w.block.writes, q.queue = append(w.block.writes, &w), append(q.queue, &w)
	q.queuedBytes += int64(len(w.data))
	q.oldest = min(q.oldest, w.due)
	if pointless != nil {
		m.cancelOne(discard, pointless)
	}
	m.replace(&w)
}

// replace takes a block from the plan if w covers it and no slot has it.
func (m *machine) replace(w *clientWrite) bool {
	hot, blocks := w.block, one(w.block.number)
	todo, _ := m.todo.At(hot.number)
	parked, _ := m.parked.At(hot.number)
	if !todo && !parked || w.bytes != m.job.Bytes(blocks) {
		return false
	}
	m.todo.Clear(blocks)
	m.parked.Clear(blocks)
	hot.gate, hot.replaced, w.replaces = m.claim(blocks), true, true
	// Earlier writes would be durable before the block was the clients'.
	for _, earlier := range hot.writes {
		if earlier.order < w.order {
			earlier.state, w.due = writeDurable, min(w.due, earlier.due)
			earlier.due = math.MaxInt64
		}
	}
	return true
}

// sendWrites starts the queued writes that may go.
func (m *machine) sendWrites() {
	c := &m.clients
	sending := false
	for _, w := range c.queue {
		if w.state == writeQueued && m.maySend(w) {
			m.sendWrite(w)
		}
		sending = sending || w.state == writeSending && w.due <= c.oldestFlush
	}
	pressed := c.refused || len(c.queue) > maxQueuedWrites/2 || c.queuedBytes > m.tuning.WriteQueueBytes/2
	c.urgent = c.urgent || m.checkpoint.clientWrites && (pressed || c.oldestFlush > 0 && !sending)
}

func (m *machine) maySend(w *clientWrite) bool {
	hot := w.block
	if !m.own(w) || hot.gate > m.synced || m.dst.state != ready || m.noWrites ||
		m.table.count[taskClientWrite] >= maxSendingWrites || len(m.table.buffers) == 0 {
		return false
	}
	// NBD does not order requests in flight, so overlapping ones take turns.
	hull := m.hull(w.bytes)
	return !m.heldBack(hull, w.order) && !slices.ContainsFunc(hot.writes, func(other *clientWrite) bool {
		blocking := other.state == writeSending || other.state == writeQueued && other.order < w.order
		return blocking && m.hull(other.bytes).Overlaps(hull)
	})
}

// own works towards giving a write's block to the clients, and reports whether
// that is in the journal. The source's data must be confirmed first.
func (m *machine) own(w *clientWrite) bool {
	hot := w.block
	mark, _ := m.state.Marks.At(hot.number)
	switch {
	case hot.replaced || mark.Content == journal.Foreign:
		return true
	case m.state.Confirmed(mark):
		m.emit(journal.Event{Kind: journal.Own, Span: one(hot.number)})
		hot.gate = m.gate()
		return true
	case m.present(hot.number):
		m.clients.urgent = true
	case m.replace(w):
		return true
	default:
		if parked, _ := m.parked.At(hot.number); !parked {
			m.fetch(hot.number)
		}
	}
	return false
}

func (m *machine) sendWrite(w *clientWrite) {
	s := m.table.open(taskClientWrite, transport.Destination)
	m.table.lend(s, m.job.Origin(w.block.number))
	s.write, s.bytes, s.gate, s.urgent = w, w.bytes, w.block.gate, true
	if w.data != nil {
		s.data = allData
	}
	overlay(s.at(w.bytes), w.bytes, []*clientWrite{w})
	w.state = writeSending
	m.beginWrite(s)
}

// cover notes the writes that a new flush covers.
func (q *writeQueue) cover() {
	for _, w := range q.queue {
		if w.state == writeAcknowledged {
			w.state = writeCovered
		}
	}
}

// requeue sends again, in order, all that a lost cache may have held.
func (q *writeQueue) requeue() {
	for _, w := range q.queue {
		if w.state == writeAcknowledged || w.state == writeCovered {
			w.state = writeQueued
		}
	}
}

func (m *machine) confirmClients() {
	for _, w := range m.clients.queue {
		if w.state != writeCovered {
			continue
		}
		w.state = writeDurable
		if w.replaces {
			blocks := one(w.block.number)
			m.emit(journal.Event{Kind: journal.Confirm, Span: blocks, Content: journal.Foreign})
			m.finish(blocks)
			w.block.gate = m.gate()
		}
	}
}

// releaseWrites drops the writes that are safe, and takes stock of the rest.
func (m *machine) releaseWrites() {
	q := &m.clients.writeQueue
	q.oldest, q.stuck, q.oldestFlush = math.MaxInt64, math.MaxInt64, 0
	q.queue = slices.DeleteFunc(q.queue, func(w *clientWrite) bool {
		hot := w.block
		if w.state != writeDurable || hot.gate > m.synced {
			q.oldest = min(q.oldest, w.due)
			if parked, _ := m.parked.At(hot.number); parked && w.bytes != m.job.Bytes(one(hot.number)) {
				q.stuck = min(q.stuck, w.due)
			}
			return false
		}
		if hot.writes = slices.DeleteFunc(hot.writes, func(other *clientWrite) bool { return other == w }); len(hot.writes) == 0 {
			q.blocks.Clear(one(hot.number))
		}
		q.queuedBytes -= int64(len(w.data))
		q.progressed = m.now
		return true
	})
}

func (m *machine) tryFlush(r *Request) bool {
	q := &m.clients.writeQueue
	if r.barrier == 0 {
		r.barrier = q.lastOrder + 1
	}
	switch {
	case q.oldest >= r.barrier:
		return m.reply(r, nil)
	case q.stuck < r.barrier:
		return m.reply(r, fmt.Errorf("a write waits for a block that the source cannot give: %w", syscall.EIO))
	case q.oldestFlush == 0:
		q.oldestFlush = r.barrier - 1
	}
	return false
}
