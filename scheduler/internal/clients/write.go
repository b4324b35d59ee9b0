package clients

import (
	"fmt"
	"slices"
	"syscall"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/ledger"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/transport"
)

// tryWrite queues a write once its block can be given to the clients. Unless the
// write covers the block, the source's data must be confirmed first.
func (c *Clients) tryWrite(r *Request, n int64) bool {
	if c.full = c.full || len(c.writes) >= maxQueued || len(c.writes) > 0 && c.QueuedBytes+int64(len(r.Buf)) > c.QueueBytes; c.full {
		return false
	}
	w := &write{request: r, bytes: r.Bytes, noHole: r.NoHole}
	if r.Command == Write {
		w.data = r.Buf
	}
	b, _ := c.blocks.At(n)
	switch mark, _ := c.Ledger.State.Marks.At(n); {
	case b != nil:
	case mark.Content == journal.Foreign:
		b = &queuedBlock{number: n}
	case c.Ledger.State.Confirmed(mark):
		b = &queuedBlock{number: n, gate: c.Ledger.Own(n)}
	case c.stored(n):
		c.Hurry = true
		return false
	case c.Ledger.Is(n, ledger.Owed|ledger.Bad) && r.Bytes == c.Ledger.Job.Bytes(block.One(n)):
		b = c.replace(w, n)
	default:
		switch s := c.fetched(n); {
		case s == nil || len(s.Bad) == 0:
			return false
		case slices.ContainsFunc(s.Bad, func(b table.BadRange) bool { return !r.Bytes.Covers(b.Bytes) }):
			return c.reply(r, fmt.Errorf("another part of this block is unreadable in the source: %w", syscall.EIO))
		case s.Phase != table.Waiting:
			return false
		default:
			c.mend(w, s)
			b = c.replace(w, n)
		}
	}
	c.enqueue(w, b)
	return true
}

// mend makes a write that covers all that is unreadable in a slot's block into one
// of the whole block, which then needs its slot no more.
func (c *Clients) mend(w *write, s *table.Slot) {
	s.Dirty = block.All
	overlay(s.At(s.Bytes), s.Bytes, []*write{w})
	w.bytes, w.data = s.Bytes, s.At(s.Bytes)
	c.Table.Cancel(table.Forget, func(other *table.Slot) bool { return other == s })
	c.Ledger.Return(s.Blocks)
}

// replace takes a block from the plan for a write that covers it. The journal may
// call it the clients' only after a flush, or a power cut would leave it neither
// their data nor the source's.
func (c *Clients) replace(w *write, n int64) *queuedBlock {
	c.Ledger.Take(block.One(n))
	return &queuedBlock{number: n, gate: c.Ledger.Claim(block.One(n)), replacement: w}
}

// sendWrites opens slots for the queued writes that may go.
func (c *Clients) sendWrites() {
	for _, w := range c.writes {
		if w.state == queued && c.maySend(w) {
			c.send(w)
		}
	}
	pressed := c.full || len(c.writes) > maxQueued/2 || c.QueuedBytes > c.QueueBytes/2
	c.Hurry = c.Hurry || c.Unflushed && pressed
}

func (c *Clients) send(w *write) {
	s := c.Table.Open(table.ClientWrite, transport.Destination)
	c.Table.Lend(s, c.Ledger.Job.Origin(w.block.number))
	s.Bytes, s.Gate, s.Version, s.NoHole, s.Dirty = w.bytes, w.block.gate, w.version, w.noHole, block.All
	// A write that is sent again must not undo later ones that are answered: the
	// destination may still have them, and the process may die before their turn.
	for _, layer := range w.block.writes {
		if layer == w || layer.version > w.version && layer.answered() && layer.bytes.Overlaps(w.bytes) {
			overlay(s.At(w.bytes), w.bytes, []*write{layer})
			if layer.data != nil {
				s.Data = block.All
			}
		}
	}
	w.state, c.Send = sending, append(c.Send, s)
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
