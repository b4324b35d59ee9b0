package ledger

import (
	"slices"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/turn"
)

// Write is a run of blocks that the destination has acknowledged, or did not need.
type Write struct {
	Blocks  journal.Span
	Content journal.Content // Uncertain if part of it could not be read
	Sum     [1]journal.Sum
	Witness journal.Witness
	Changed bool // it replaces what a pass had confirmed
	// Gaps are the bytes that the source could not give, in order. They stay on record even if it is confirmed.
	Gaps  []journal.Span
	Pages block.Pages // that were written, if not all
}

// checkpoint turns written blocks into confirmed ones. A flush covers just what
// was waiting when it began.
type checkpoint struct {
	waiting, covered, spare []Write
	flushing                bool
	flushBegan, flushedAt   time.Time
	failures                int // of flushes, in a row
	retryAt                 time.Time

	// lost are the partial writes that were rewound. Their other pages are still right.
	lost map[int64]Write

	// Inherited is set while writes that an earlier process answered for clients may be
	// only in the destination's cache. A flush is then due at once.
	Inherited bool

	// Flushes counts those that succeeded, and FlushLatency is the last one's.
	Flushes      int64
	FlushLatency time.Duration

	// results need no flush. Their witnesses stand apart, so that the runs can merge.
	results, witnesses []journal.Event
	talliedAt          time.Time
}

const (
	maxWaiting = 32 << 10
	maxResults = 4 << 10
)

// Unconfirmed reports whether anything is written and not confirmed.
func (c *checkpoint) Unconfirmed() bool { return len(c.waiting)+len(c.covered) > 0 }

// Full reports whether new work must wait for a flush.
func (c *checkpoint) Full() bool { return len(c.waiting) >= maxWaiting }

// Settled reports whether all that was done is in the journal.
func (c *checkpoint) Settled() bool { return !c.Unconfirmed() && !c.flushing && len(c.results) == 0 }

// Wrote makes blocks wait for a flush. One that is not whole is never confirmed.
func (l *Ledger) Wrote(w Write) {
	to := Written
	if w.Content == journal.Uncertain {
		to = Bad
	}
	l.move(w.Blocks, Owed|InFlight, to)
	l.waiting = append(l.waiting, w)
}

// BeginFlush reports whether a flush is due, and if so takes it to be under way.
// clients says that they have writes to flush, and hurry that they wait for it.
func (l *Ledger) BeginFlush(pause time.Duration, clients, hurry bool) bool {
	if l.flushing || len(l.waiting) == 0 && !clients && !l.Inherited || !l.turn.Reached(l.retryAt) {
		return false
	}
	hurry = hurry || l.Inherited || l.turn.Halting != nil || l.Full() || !l.Busy() && len(l.waiting) > 0
	if !hurry && !l.turn.Reached(l.flushedAt.Add(pause)) {
		return false
	}
	l.waiting, l.covered = l.covered[:0], l.waiting
	l.flushing, l.flushBegan = true, l.turn.Now
	return true
}

// Flushed confirms what the flush covered.
func (l *Ledger) Flushed() {
	turn.Assert(l.flushing, "only a flush that is under way confirms")
	for i := range l.covered {
		l.confirm(&l.covered[i])
	}
	if len(l.covered) > 0 {
		// The events point into covered, which is reused no sooner than the next turn.
		l.covered, l.spare = l.spare[:0], l.covered
		l.Tally()
	}
	l.flushing, l.flushedAt, l.failures, l.Inherited = false, l.turn.Now, 0, false
	l.Flushes, l.FlushLatency = l.Flushes+1, l.turn.Now.Sub(l.flushBegan)
	l.turn.Again()
}

func (l *Ledger) confirm(w *Write) {
	l.rescueAround(w)
	if w.Content == journal.Uncertain {
		return
	}
	e := journal.Event{Kind: journal.Confirm, Span: w.Blocks, Content: w.Content}
	if w.Sum[0] != (journal.Sum{}) {
		e.Sums = w.Sum[:]
	}
	gaps := l.recordOfGaps(w)
	l.emit(e)
	for _, gap := range gaps {
		l.emit(gap)
	}
	if w.Witness.Bytes.Len() > 0 {
		l.emit(journal.Event{Kind: journal.Attest, Witness: w.Witness, Changed: w.Changed})
	}
	l.finish(w.Blocks, Written)
}

// Replaced confirms a block that a client's flushed write covers whole, and
// returns the gate behind which that is durable.
func (l *Ledger) Replaced(n int64) uint64 {
	l.emit(journal.Event{Kind: journal.Confirm, Span: block.One(n), Content: journal.Foreign})
	l.finish(block.One(n), InFlight)
	return l.turn.Gate()
}

// FlushFailed delays the next flush by backoff, and returns how many had failed before this one.
func (l *Ledger) FlushFailed(backoff func(failures int) time.Duration) int {
	l.retryAt = l.turn.Now.Add(backoff(l.failures))
	l.failures++
	return l.failures - 1
}

// Rewind makes all that is written and not confirmed owed again.
func (l *Ledger) Rewind() {
	for _, w := range slices.Concat(l.covered, l.waiting) {
		if w.Content != journal.Uncertain {
			l.owe(w.Blocks, Written)
			if w.Pages != (block.Pages{}) {
				l.lost[w.Blocks.Start] = w
			}
		} else if l.Is(w.Blocks.Start, Bad) { // or it has been taken up again since
			l.owe(w.Blocks, Bad)
		}
	}
	l.waiting, l.covered = l.waiting[:0], l.covered[:0]
}

// TakeLost returns a block's last write if that was partial and has been rewound, and forgets it.
func (l *Ledger) TakeLost(n int64) Write {
	defer delete(l.lost, n)
	return l.lost[n]
}

// ForgetLost has all blocks that were rewound written whole.
func (l *Ledger) ForgetLost() { clear(l.lost) }

// AbandonFlush forgets the flush under way, whose answer will not count.
func (l *Ledger) AbandonFlush() { l.flushing = false }

// Result finishes blocks with an event that needs no flush: Keep, Check, or Confirm
// of what was already there.
func (l *Ledger) Result(e journal.Event, witness journal.Witness) {
	l.finish(e.Span, Owed|InFlight)
	if last := len(l.results) - 1; last >= 0 && e.Sums == nil &&
		l.results[last].Kind == e.Kind && l.results[last].Verdict == e.Verdict && l.results[last].Span.End == e.Span.Start {
		l.results[last].Span.End = e.Span.End
	} else {
		l.results = append(l.results, e)
	}
	if witness.Bytes.Len() > 0 {
		l.witnesses = append(l.witnesses, journal.Event{Kind: journal.Attest, Witness: witness})
	}
	if l.config.Clients {
		l.recordResults()
		l.turn.Again()
	}
}

// RecordResults gives the results to the journal, if it is time.
func (l *Ledger) RecordResults() {
	if n := len(l.results) + len(l.witnesses); n > 0 &&
		(l.turn.Halting != nil || !l.Busy() || n >= maxResults || l.turn.Reached(l.talliedAt.Add(l.config.ResultsEvery))) {
		l.recordResults()
	}
}

func (l *Ledger) recordResults() {
	for _, events := range [...][]journal.Event{l.results, l.witnesses} {
		for _, e := range events {
			l.emit(e)
		}
	}
	l.results, l.witnesses = l.results[:0], l.witnesses[:0]
	l.Tally()
}

// JustTallied reports whether this turn has recorded the totals, as every confirmation does.
func (l *Ledger) JustTallied() bool { return l.talliedAt.Equal(l.turn.Now) }

// Tally records the totals, and asks for a sync.
func (l *Ledger) Tally() {
	totals := l.Totals
	l.emit(journal.Event{Kind: journal.Tally, Summary: &totals})
	l.talliedAt = l.turn.Now
	l.turn.Gate()
}
