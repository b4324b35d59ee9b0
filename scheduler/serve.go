package scheduler

import (
	"fmt"
	"slices"
	"syscall"
	"time"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// clients is the state of Serve's clients. Their number of requests is bounded
// by the server in front of the loop.
type clients struct {
	// backlog is tried again on every turn, oldest first.
	backlog  []*Request
	returned []*Request // reads that the destination failed to answer
	active   time.Time  // when the last request came
	fetching bool       // one of them waits for the source
	urgent   bool       // one of them waits for a checkpoint

	writeQueue
}

const (
	// busyFor is how long the background copy gives way after a request.
	busyFor = 200 * time.Millisecond
	// demandSpan is the size of a query for a block that a client waits for.
	demandSpan = 1024
	maxMapRuns = 1024
)

var errShutdown = fmt.Errorf("the export is closing: %w", syscall.ESHUTDOWN)

func (m *machine) clientsBusy() bool {
	return m.plan.Mode == Serve && !m.reached(m.clients.active.Add(busyFor))
}

// backgroundSlots is the background copy's window while clients are busy.
func (c *clients) backgroundSlots() int {
	if c.fetching {
		return 0
	}
	return 1
}

// resting reports whether the plan has nothing to do for now.
func (m *machine) resting() bool {
	return m.plan.Mode == Serve && (m.plan.Lazy || m.todo.Len() == 0) && m.table.working() == 0 &&
		len(m.clients.backlog)+len(m.clients.queue) == 0
}

func (m *machine) serveClients(arrived []*Request) {
	if m.plan.Mode != Serve {
		return
	}
	c := &m.clients
	if len(arrived) > 0 {
		c.active = m.now
	}
	c.backlog = append(append(c.backlog, c.returned...), arrived...)
	c.returned = c.returned[:0]
	c.fetching, c.urgent, c.refused = false, false, false
	m.releaseWrites()
	c.backlog = slices.DeleteFunc(c.backlog, m.try)
	m.sendWrites()
}

// try reports whether a request has been answered, or handed to a slot.
func (m *machine) try(r *Request) bool {
	if r.Command == Flush {
		return m.tryFlush(r)
	}
	bytes := journal.Span{Start: r.Offset, End: r.Offset + r.Length}
	block := m.job.BlockAt(r.Offset)
	limit := m.job.Bytes(one(block))
	if r.Command == Map {
		limit = journal.Span{End: m.job.Length}
	}
	switch {
	case m.halting != nil:
		return m.reply(r, errShutdown)
	case r.Offset < 0 || r.Length <= 0 || r.Length > limit.Len() || !limit.Covers(bytes):
		return m.reply(r, syscall.EINVAL)
	case r.Command == Map:
		return m.tryMap(r, bytes)
	case r.Command == Read:
		return m.tryRead(r, block, bytes)
	}
	return m.tryWrite(r, block, bytes)
}

func (m *machine) reply(r *Request, err error) bool {
	r.Err, r.pinned, r.barrier = err, nil, 0
	m.out.replies = append(m.out.replies, r)
	return true
}

// present reports whether the destination holds a block, confirmed or not.
func (m *machine) present(block int64) bool {
	stored, _ := m.checkpoint.stored.At(block)
	return stored || m.state.ConfirmedAt(block)
}

func (m *machine) tryRead(r *Request, block int64, bytes journal.Span) bool {
	var covered bool
	r.pinned, covered = m.clients.overlapping(block, bytes)
	switch {
	case covered:
	case m.present(block):
		if m.dst.state != ready {
			return false
		}
		s := m.table.open(taskClientRead, transport.Destination)
		s.request, s.urgent, s.buf, s.origin = r, true, r.Buf, r.Offset
		m.enqueue(s, transport.Read, bytes)
		return true
	default:
		s := m.fetch(block)
		if s == nil {
			return false
		}
		if slices.ContainsFunc(s.bad, func(b badRange) bool { return b.bytes.Overlaps(bytes) }) {
			return m.reply(r, syscall.EIO)
		}
		copy(r.Buf, s.at(bytes))
	}
	overlay(r.Buf, bytes, r.pinned)
	return m.reply(r, nil)
}

// readDone answers a read of the destination. The writes that were queued when
// it was issued are laid over it, since they may have landed before it or after.
func (m *machine) readDone(s *slot) {
	r := s.request
	if s.err != nil {
		m.reply(r, fmt.Errorf("%s: %w", s.err.Error(), syscall.EIO))
		return
	}
	overlay(r.Buf, journal.Span{Start: r.Offset, End: r.Offset + r.Length}, r.pinned)
	m.reply(r, nil)
}

// fetch returns the slot that holds a block's source data. If there is none
// yet, it sees to it that there will be, once, and ahead of the background.
func (m *machine) fetch(block int64) *slot {
	for _, s := range m.table.live {
		if !s.holdsBlocks() || !s.blocks.Covers(one(block)) {
			continue
		}
		if !s.urgent {
			m.expedite(s)
		}
		if s.task == taskBlock && s.phase > filling && s.fate <= rewrite {
			return s
		}
		m.clients.fetching = true
		return nil
	}
	m.clients.fetching = true
	data, _, known := m.lookup(m.src, block)
	if !known {
		m.askNow(block)
		// On a dense disk the answer is not worth a round trip.
		known = m.src.extents.everKnown > 0 && m.src.extents.density() > 0.5
	}
	if !known || data != 0 && m.src.state != ready || len(m.table.buffers) <= min(2, m.table.capacity/2) {
		return nil
	}
	m.parked.Clear(one(block))
	m.startBlock(block, data, true)
	return nil
}

// askNow queries the source's map at a block, out of turn.
func (m *machine) askNow(block int64) {
	e := &m.src.extents
	if unasked, _ := e.unasked.At(block); !unasked || m.src.state != ready || e.asking >= 2*maxDepth {
		return
	}
	if e.blocks.Len() > 4*maxKnownRuns {
		e.evict()
	}
	m.ask(m.src, block, max(demandSpan, e.spanBlocks/4))
}

func (m *machine) tryMap(r *Request, bytes journal.Span) bool {
	if m.checkpoint.justConfirmed {
		m.again()
		return false
	}
	r.Extents = r.Extents[:0]
	for pos, steps := bytes.Start, 0; pos < bytes.End && steps < maxMapRuns; steps++ {
		block := m.job.BlockAt(pos)
		zero, end, known := m.zeroForClients(block)
		if !known {
			m.askNow(block)
			break
		}
		next := min(m.job.Bytes(journal.Span{Start: block, End: end}).End, bytes.End)
		if n := len(r.Extents); n > 0 && r.Extents[n-1].Empty == zero {
			r.Extents[n-1].Length += next - pos
		} else {
			r.Extents = append(r.Extents, transport.Extent{Length: next - pos, Empty: zero})
		}
		pos = next
	}
	return len(r.Extents) > 0 && m.reply(r, nil)
}

// zeroForClients reports whether a block reads as zero, and how far that goes.
func (m *machine) zeroForClients(block int64) (zero bool, end int64, known bool) {
	queued, end := m.clients.blocks.At(block)
	mark, markEnd := m.state.Marks.At(block)
	end = min(end, markEnd)
	switch {
	case queued != nil:
		return false, end, true
	case !m.state.Confirmed(mark):
		data, mapEnd, known := m.lookup(m.src, block)
		return data == 0, min(end, mapEnd), known
	case mark.Content != journal.Summed:
		return false, end, true
	}
	_, zeroEnd := m.recorded(block)
	return zeroEnd > block, min(end, max(zeroEnd, block+1)), true
}

// releaseSource lets the source go once all is copied.
func (m *machine) releaseSource() {
	if !m.src.needed || !m.state.Complete() || !m.sourceHeld() {
		return
	}
	m.steer(func(c *journal.Course) { c.Stage, c.Completed, c.AllowChanges = journal.Copied, m.now, false })
	kind := transport.Drop
	if m.src.state == ready && m.src.outstanding == 0 {
		kind = transport.Release
	}
	m.src.needed = false
	m.drop(m.src, kind, nil)
	m.note("complete", "", "everything is copied; the source is no longer needed")
}
