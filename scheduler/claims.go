package scheduler

import "nbdcpy/journal"

// claims tracks this plan's claims until their blocks are written.
type claims struct {
	open journal.RangeMap[claim]
	// Claims are made in batches, one to two ahead of the work, so that no write
	// waits for the journal.
	cursor, batchStart, batchLeft int64
}

type claim struct {
	gate  uint64
	first bool // the block had never been claimed before
}

const (
	minClaimBatch = 16
	// claimSeconds of work make a batch.
	claimSeconds = 0.1
)

// untouched reports whether no attempt can have written to a block, and for how
// many blocks that is so. Only then may the destination's word on it be trusted.
func (m *machine) untouched(block int64) (bool, int64) {
	mark, end := m.state.Marks.At(block)
	if mark.Content != journal.Uncertain {
		return mark.Content == journal.Untouched, end
	}
	c, claimEnd := m.claims.open.At(block)
	return c.first, min(end, claimEnd)
}

// claim claims whatever of blocks is not claimed yet, and returns the gate
// behind which they may be written.
func (m *machine) claim(blocks journal.Span) (gate uint64) {
	for pos := blocks.Start; pos < blocks.End; {
		mark, end := m.state.Marks.At(pos)
		run := journal.Span{Start: pos, End: min(end, blocks.End)}
		if mark.Content != journal.Uncertain {
			m.emit(journal.Event{Kind: journal.Claim, Span: run})
			m.claims.open.Set(run, claim{m.gate(), mark.Content == journal.Untouched})
		}
		pos = run.End
	}
	for _, c := range m.claims.open.Within(blocks) {
		gate = max(gate, c.gate)
	}
	return gate
}

// claimAhead claims the blocks that are sure to be written soon. A block with a
// checksum is not among them: it is claimed only once it proves to have changed.
func (m *machine) claimAhead() {
	c := &m.claims
	first, _, ok := m.todo.Next(0)
	if !ok || m.plan.Mode != Copy && m.plan.Mode != Serve || m.plan.Lazy || !m.allReady() {
		return
	}
	c.cursor = max(c.cursor, first.Start)
	if c.batchLeft == 0 && first.Start >= c.batchStart {
		pace := m.dst.window.rate() * claimSeconds
		c.batchStart, c.batchLeft = c.cursor, int64(max(minClaimBatch, m.windowOf(m.src), int(pace)))
	}
	for c.batchLeft > 0 {
		run, _, ok := m.todo.Next(c.cursor)
		if !ok {
			return
		}
		run.Start = max(run.Start, c.cursor)
		if run, ok = m.claimNext(run); !ok {
			return
		}
		c.cursor = run.End
	}
}

// claimNext deals with the start of a run, and returns how much that was. A
// block of data uses up one place in the batch, and so does any other run.
func (m *machine) claimNext(run journal.Span) (journal.Span, bool) {
	c := &m.claims
	mark, markEnd := m.state.Marks.At(run.Start)
	data, dataEnd, known := m.lookup(m.src, run.Start)
	run.End = min(run.End, markEnd, dataEnd)
	switch {
	case !known:
		return run, false
	case data != 0:
		run.End = min(run.End, run.Start+c.batchLeft)
		c.batchLeft -= run.Len()
	default:
		present, end, known := m.onDestination(run.Start)
		if !known {
			return run, false
		}
		run.End = min(run.End, end)
		if present == 0 {
			return run, true
		}
		run.End = min(run.End, run.Start+maxZeroBlocks)
		c.batchLeft--
	}
	if mark.Content == journal.Untouched {
		m.claim(run)
	}
	return run, true
}

// onDestination says where a block that is to be written may hold anything but
// zeroes on the destination.
func (m *machine) onDestination(block int64) (data mask, end int64, known bool) {
	untouched, end := m.untouched(block)
	switch {
	case !untouched || m.tuning.Allocated:
		return allData, end, true
	case m.plan.Blank:
		return 0, end, true
	}
	data, mapEnd, known := m.lookup(m.dst, block)
	return data, min(end, mapEnd), known
}
