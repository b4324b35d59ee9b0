package ledger

import (
	"slices"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/turn"
)

// lateWrites are those that a lost connection may yet deliver. NBD cannot fence
// them, so until they expire nothing different is written over their bytes.
type lateWrites struct {
	late []lateWrite
	// copies has the blocks that are not Done, and of which a write was lost.
	copies journal.RangeMap[lateCopy]
	// firstGate holds all writes until the journal says that some may be in flight.
	firstGate uint64
	heldUntil time.Time
	// quietAt is when the last, of this process or an earlier one, can no longer land.
	quietAt time.Time
}

type lateWrite struct {
	bytes   journal.Span
	until   time.Time
	version Version
}

type lateCopy struct {
	sum   journal.Sum
	until time.Time
}

// Version orders the data for one place. Clients' writes count from 1.
type Version int64

// The versions that are no client's.
const (
	StandIn Version = -1 // bytes that will never be written again
	Copied  Version = 0  // the source's
)

func (l *Ledger) openForWriting() {
	if l.Totals.Unsettled {
		l.quietAt = l.turn.Now.Add(l.config.InheritedFor)
		l.Inherited = l.config.Clients && l.State.HasClientWrites()
	}
	l.Totals.Error, l.Totals.Unsettled = "", true
	l.Tally()
	l.firstGate, l.heldUntil = l.turn.Gate(), l.turn.Now.Add(l.config.Hold)
}

// Abandon notes a write that was in flight on a lost connection.
func (l *Ledger) Abandon(bytes journal.Span, version Version) {
	l.quietAt = l.turn.Now.Add(l.config.LateFor)
	if version != Copied || l.config.Clients {
		l.late = append(l.late, lateWrite{bytes, l.quietAt, version})
	}
}

// AbandonCopy is Abandon for some bytes of blocks that were read with this checksum.
func (l *Ledger) AbandonCopy(bytes, blocks journal.Span, sum journal.Sum) {
	l.Abandon(bytes, Copied)
	l.copies.Set(blocks, lateCopy{sum, l.quietAt})
}

// Outdates reports whether blocks with this checksum must wait for a lost write of them to
// expire. They differ from it if the source has changed, and were read again.
func (l *Ledger) Outdates(blocks journal.Span, sum journal.Sum) bool {
	for _, lost := range l.copies.Within(blocks) {
		if lost.sum != sum && !l.turn.Reached(lost.until) {
			return true
		}
	}
	return false
}

// HeldBack reports whether a write must wait for an older one to expire.
func (l *Ledger) HeldBack(bytes journal.Span, version Version) bool {
	for len(l.late) > 0 && l.turn.Reached(l.late[0].until) {
		l.late = l.late[1:]
	}
	return l.firstGate > l.turn.Synced || !l.turn.Reached(l.heldUntil) ||
		slices.ContainsFunc(l.late, func(w lateWrite) bool { return w.version < version && w.bytes.Overlaps(bytes) })
}

// AssertWritable checks a write as it is submitted. Its padding may start before the range.
func (l *Ledger) AssertWritable(offset int64, gate uint64) {
	mark, _ := l.State.Marks.At(l.Job.BlockAt(offset))
	turn.Assert(mark.Content == journal.Uncertain || mark.Content == journal.Foreign, "only what is claimed is written")
	turn.Assert(max(gate, l.firstGate) <= l.turn.Synced, "a write follows its durable claim")
}

// Close records how the plan has left things. unsettled says that writes are in
// flight, or that those of clients are not flushed.
func (l *Ledger) Close(unsettled bool) {
	if l.config.Writes {
		l.Totals.Unsettled = unsettled || l.turn.Now.Before(l.quietAt)
	}
	l.recordResults()
}
