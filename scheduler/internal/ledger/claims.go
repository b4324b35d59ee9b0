package ledger

import (
	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/turn"
)

type claims struct {
	// open has this plan's claims until their blocks are written.
	open journal.RangeMap[claim]
	// Claims are made in batches, one to two ahead of the work, so that no write
	// waits for the journal.
	cursor, batchStart, batchLeft int64
}

type claim struct {
	gate  uint64
	first bool // the block had never been claimed before
}

// Untouched reports whether no attempt can have written to a block, and for how
// many blocks that is so. Only then may the destination's word on it be trusted.
func (l *Ledger) Untouched(block int64) (bool, int64) {
	mark, end := l.State.Marks.At(block)
	if mark.Content != journal.Uncertain {
		return mark.Content == journal.Untouched, end
	}
	c, claimEnd := l.open.At(block)
	return c.first, min(end, claimEnd)
}

// Claim claims whatever of blocks is not claimed yet, and returns the gate behind
// which they may be written.
func (l *Ledger) Claim(blocks journal.Span) (gate uint64) {
	for pos := blocks.Start; pos < blocks.End; {
		mark, end := l.State.Marks.At(pos)
		run := journal.Span{Start: pos, End: min(end, blocks.End)}
		turn.Assert(mark.Content != journal.Foreign, "the source is never copied over a client's block")
		if mark.Content != journal.Uncertain {
			l.emit(journal.Event{Kind: journal.Claim, Span: run})
			l.open.Set(run, claim{l.turn.Gate(), mark.Content == journal.Untouched})
		}
		pos = run.End
	}
	for _, c := range l.open.Within(blocks) {
		gate = max(gate, c.gate)
	}
	return gate
}

// Touch notes that claimed blocks are being written, so they are no longer Untouched.
func (l *Ledger) Touch(blocks journal.Span) { l.open.Clear(blocks) }

// Own gives a confirmed block to the clients, and returns the gate behind which they may write to it.
func (l *Ledger) Own(n int64) uint64 {
	turn.Assert(l.State.ConfirmedAt(n), "clients get a block only once it is confirmed")
	l.emit(journal.Event{Kind: journal.Own, Span: block.One(n)})
	return l.turn.Gate()
}

// Forecast is what a run of owed blocks will need.
type Forecast uint8

// The forecasts.
const (
	Unknown Forecast = iota
	Data             // each block takes a place in a batch
	Zeroes           // the whole run takes one
	Nothing
)

// ClaimAhead claims the blocks that are sure to be written soon, in batches of
// this size. forecast also returns the end of its run. A block with a checksum is
// not among them: it is claimed only once it proves to have changed.
func (l *Ledger) ClaimAhead(size int64, forecast func(block int64) (Forecast, int64)) {
	first, ok := l.Owed(0)
	if !ok {
		return
	}
	l.cursor = max(l.cursor, first.Start)
	if l.batchLeft == 0 && first.Start >= l.batchStart {
		l.batchStart, l.batchLeft = l.cursor, size
	}
	for run, ok := l.Owed(l.cursor); ok && l.batchLeft > 0; run, ok = l.Owed(l.cursor) {
		mark, markEnd := l.State.Marks.At(run.Start)
		need, end := forecast(run.Start)
		switch run.End = min(run.End, markEnd, end); need {
		case Unknown:
			return
		case Data:
			run.End = min(run.End, run.Start+l.batchLeft)
			l.batchLeft -= run.Len()
		case Zeroes:
			l.batchLeft--
		case Nothing:
		}
		if need != Nothing && mark.Content == journal.Untouched {
			l.Claim(run)
		}
		l.cursor = run.End
	}
}
