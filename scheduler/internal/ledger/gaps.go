package ledger

import (
	"syscall"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
)

// A failing disk loses more as time passes. So of a block with gaps the journal
// keeps both what is unreadable now, and all that has ever reached the destination.

// BeginGaps comes before the Unreadable ranges of a block, which replace those on
// record, and before its claim, which forgets that an earlier pass has copied it.
func (l *Ledger) BeginGaps(n int64) {
	bytes := l.Job.Bytes(block.One(n))
	mark, _ := l.State.Marks.At(n)
	copied := mark.Content > journal.Uncertain
	if untouched, _ := l.Untouched(n); untouched && l.State.Course.Adopts { // an older copy may have the only good bytes
		copied, bytes.End = bytes.Start < l.State.Course.Inherited, min(bytes.End, l.State.Course.Inherited)
	}
	if gap, _, ok := l.State.Bad.Next(bytes.Start); copied && (!ok || !gap.Overlaps(bytes)) {
		l.emit(journal.Event{Kind: journal.Rescue, Span: bytes})
	}
	l.Unreadable(l.Job.Bytes(block.One(n)), 0)
}

// Unreadable records the error of some of the source's bytes; 0 clears it.
func (l *Ledger) Unreadable(bytes journal.Span, errno syscall.Errno) {
	l.emit(journal.Event{Kind: journal.Unreadable, Span: bytes, Errno: errno})
}

// rescueAround follows the flush of a write, and records what lies between its gaps.
func (l *Ledger) rescueAround(w *Write) {
	if len(w.Gaps) == 0 || l.Is(w.Blocks.Start, Done) {
		return
	}
	rest := l.Job.Bytes(w.Blocks)
	for _, gap := range w.Gaps {
		l.emit(journal.Event{Kind: journal.Rescue, Span: journal.Span{Start: rest.Start, End: gap.Start}})
		rest.Start = gap.End
	}
	l.emit(journal.Event{Kind: journal.Rescue, Span: rest})
}

// recordOfGaps returns the events that bring back what the Confirm of a block with gaps clears.
func (l *Ledger) recordOfGaps(w *Write) (events []journal.Event) {
	if len(w.Gaps) == 0 {
		return nil
	}
	for bytes, errno := range l.State.Bad.Within(l.Job.Bytes(w.Blocks)) {
		events = append(events, journal.Event{Kind: journal.Unreadable, Span: bytes, Errno: errno})
	}
	for bytes := range l.State.Rescued.Within(l.Job.Bytes(w.Blocks)) {
		events = append(events, journal.Event{Kind: journal.Rescue, Span: bytes})
	}
	return events
}
