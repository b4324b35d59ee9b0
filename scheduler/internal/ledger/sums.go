package ledger

import "nbdcpy/journal"

type expectation struct {
	sum   journal.Sum
	known bool
}

// Recorded returns the checksum of a block that has one and, if that is zero, the first
// block after it with another.
func (l *Ledger) Recorded(block int64) (sum journal.Sum, zeroEnd int64) {
	next, sum, err := l.config.NextSum(block)
	switch {
	case err != nil:
		l.turn.Abort(err)
		return journal.Sum{Hi: 1}, block // matches nothing
	case next != block:
		return journal.Sum{}, next
	}
	return sum, block
}

// SumsCurrent reports whether Recorded knows of all that is confirmed. It lags by a turn.
func (l *Ledger) SumsCurrent() bool { return l.lastSums <= l.turn.Appended }

// Expected returns the checksum that the destination's block should have, if that is known.
func (l *Ledger) Expected(block int64) (journal.Sum, bool) {
	if mark, _ := l.State.Marks.At(block); mark.Content.HasSum() {
		sum, _ := l.Recorded(block)
		return sum, true
	}
	e := l.expected[block]
	return e.sum, e.known
}

// Proven is Expected for a block that is known to have matched it.
func (l *Ledger) Proven(block int64) (journal.Sum, bool) {
	sum, known := l.Expected(block)
	mark, _ := l.State.Marks.At(block)
	return sum, known && mark.Content != journal.Patched
}

// Repairing keeps Expected and Damaged true for a block after its claim has
// retired its checksum and verdict.
func (l *Ledger) Repairing(block int64) {
	sum, known := l.Expected(block)
	l.expected[block] = expectation{sum, known}
}

// Damaged reports whether a verification has found a block to differ.
func (l *Ledger) Damaged(block int64) bool {
	verdict, _ := l.State.Verdicts.At(block)
	_, repairing := l.expected[block]
	return verdict >= journal.Damaged || repairing
}
