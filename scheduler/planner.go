package scheduler

import (
	"time"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// outcome is what came of trying to start a run of blocks.
type outcome uint8

const (
	started  outcome = iota
	unmapped         // it waits for a query; later blocks need not
	crowded          // nothing more can start now
)

const (
	maxStartsPerTurn = 1024
	maxSkips         = 64
	firstZeroBlocks  = 64
	maxZeroBlocks    = 1024
	minZeroSlots     = 16
	maxCloneBlocks   = 1024
	maxCloneSlots    = 2
	// spareSlots may wait for the journal or a retry without narrowing the window.
	spareSlots = 8
)

// startWork takes blocks from the plan in ascending order. That replays the
// inflight table first, since claims are made in the same order.
func (m *machine) startWork() {
	if m.plan.Lazy || m.checkpoint.full() {
		return
	}
	pos, skips := int64(0), 0
	for range maxStartsPerTurn {
		run, _, ok := m.todo.Next(pos)
		if !ok {
			return
		}
		run.Start = max(run.Start, pos)
		switch end, outcome := m.start(run); {
		case outcome == crowded, outcome == unmapped && (m.ordered() || skips == maxSkips):
			return
		case outcome == unmapped:
			pos, skips = end, skips+1
		}
	}
	m.again()
}

// ordered reports whether the destination must be written in ascending order.
func (m *machine) ordered() bool { return m.tuning.InOrder || m.dst.info.Medium == transport.Stream }

// start begins on the first blocks of a run. For unmapped, end is the first
// block that may fare differently.
func (m *machine) start(run journal.Span) (end int64, _ outcome) {
	mark, markEnd := m.state.Marks.At(run.Start)
	run.End = min(run.End, markEnd)
	data := mask(0)
	if m.plan.Mode != Verify || mark.Content == journal.Cloned {
		var known bool
		data, end, known = m.lookup(m.src, run.Start)
		if run.End = min(run.End, end); !known {
			return run.End, unmapped
		}
	}
	switch {
	case m.plan.Mode == Survey:
		m.todo.Clear(run)
		if data == 0 {
			m.settle(journal.Event{Kind: journal.Keep, Span: run})
		} else {
			m.finish(run)
		}
		return 0, started
	case !m.allReady():
		return 0, crowded
	case m.plan.Mode.checks():
		return m.startCheck(run, mark, data)
	case data == 0 && m.plan.Mode != Repair && m.whole(run.Start):
		return m.startZeroes(run, mark)
	case data != 0 && m.offload:
		return 0, m.startClone(run.Start)
	}
	return 0, m.startInBackground(run.Start, data)
}

// whole reports whether the copied range covers all of a block.
func (m *machine) whole(block int64) bool { return m.job.Bytes(one(block)).Len() == m.job.BlockSize }

// recorded returns the checksum that a block had, and if that is zero, the
// first block after it with another.
func (m *machine) recorded(block int64) (sum journal.Sum, zeroEnd int64) {
	next, sum, err := m.nextSum(block)
	if err != nil {
		m.noWrites = true
		m.halt(err)
		return journal.Sum{Hi: 1}, block // matches nothing
	}
	if next != block {
		return journal.Sum{}, next
	}
	return sum, block
}

func (m *machine) startCheck(run journal.Span, mark journal.Mark, source mask) (int64, outcome) {
	data, end, known := m.lookup(m.dst, run.Start)
	if run.End = min(run.End, end); !known {
		return run.End, unmapped
	}
	if data == 0 && source == 0 {
		if m.plan.Mode == Verify && mark.Content == journal.Summed {
			_, zeroEnd := m.recorded(run.Start)
			run.End = min(run.End, zeroEnd)
		}
		if run.Len() > 0 {
			m.todo.Clear(run)
			m.settle(journal.Event{Kind: journal.Check, Span: run, Verdict: journal.Sound})
			return 0, started
		}
	}
	return 0, m.startInBackground(run.Start, source)
}

// startZeroes deals with whole blocks that are zero in the source.
func (m *machine) startZeroes(run journal.Span, mark journal.Mark) (int64, outcome) {
	if last := m.job.Blocks().End - 1; !m.whole(last) {
		run.End = min(run.End, last)
	}
	if mark.Content == journal.Summed {
		if _, zeroEnd := m.recorded(run.Start); zeroEnd > run.Start {
			run.End = min(run.End, zeroEnd)
			m.todo.Clear(run)
			m.settle(journal.Event{Kind: journal.Keep, Span: run})
			return 0, started
		}
		run.End = run.Start + 1
	}
	present, end, known := m.onDestination(run.Start)
	run.End = min(run.End, end)
	switch {
	case !known:
		return run.End, unmapped
	case present == 0:
		m.todo.Clear(run)
		m.wrote(written{blocks: run, content: journal.Summed, witness: journal.Witness{Bytes: somePage(m.job.Bytes(run))}})
		return 0, started
	case !m.dst.canZero():
		return 0, m.startInBackground(run.Start, 0)
	case m.table.count[taskZero] >= m.zeroSlots():
		return 0, crowded
	}
	if m.dst.zeroBlocks == 0 {
		m.dst.zeroBlocks = firstZeroBlocks
	}
	run.End = min(run.End, run.Start+m.dst.zeroBlocks)
	s := m.take(taskZero, run)
	s.witness.Bytes = somePage(s.bytes)
	m.awaitWrite(s)
	return 0, started
}

func (m *machine) zeroSlots() int {
	if m.dst.strain >= strained || m.clientsBusy() {
		return 1
	}
	return max(minZeroSlots, m.windowOf(m.dst))
}

func (l *link) canZero() bool { return l.info.CanZero && !l.noZero }

// paceZeroes keeps a zero request short enough not to hold up a checkpoint.
func (l *link) paceZeroes(blocks int64, latency time.Duration) {
	switch {
	case latency > 2*time.Second:
		l.zeroBlocks = max(min(l.zeroBlocks, blocks/2), 1)
	case latency < 500*time.Millisecond && blocks == l.zeroBlocks:
		l.zeroBlocks = min(2*blocks, maxZeroBlocks)
	}
}

// startInBackground starts one block if the windows allow it.
func (m *machine) startInBackground(block int64, data mask) outcome {
	limit, spare := 0, 0
	for i := range m.links {
		if l := &m.links[i]; l.needed {
			limit += m.windowOf(l)
			spare += len(l.delayed) + len(l.triage.suspects)
		}
	}
	if m.gauges.awaitingJournal {
		spare += len(m.dst.waiting)
	}
	limit += min(spare, spareSlots)
	reserve := 0
	if m.plan.Mode == Serve {
		reserve = min(spareSlots, m.table.capacity/2)
		if m.clientsBusy() {
			limit = m.clients.backgroundSlots()
		}
	}
	first := m.src
	if m.plan.Mode.checks() {
		first = m.dst
	}
	if m.table.count[taskBlock] >= limit || len(m.table.buffers) <= reserve || len(first.waiting) > 0 || !m.hasRoom(first) {
		return crowded
	}
	m.startBlock(block, data, false)
	return started
}

// take opens a slot for blocks of the plan.
func (m *machine) take(task task, blocks journal.Span) *slot {
	m.todo.Clear(blocks)
	s := m.table.open(task, transport.Destination)
	s.blocks, s.bytes = blocks, m.job.Bytes(blocks)
	mark, _ := m.state.Marks.At(blocks.Start)
	untouched, _ := m.untouched(blocks.Start)
	s.changed = !untouched && (m.job.Pass > 1 || m.plan.Mode == Repair)
	if mark.Content == journal.Uncertain {
		c, _ := m.claims.open.At(blocks.Start)
		s.replay = c == claim{}
	}
	return s
}

// giveBack returns blocks to the plan.
func (m *machine) giveBack(blocks journal.Span) {
	blocks.End = min(blocks.End, m.job.Blocks().End)
	if blocks.Len() <= 0 {
		return
	}
	m.todo.Set(blocks, true)
	m.src.extents.need(blocks)
	m.dst.extents.need(blocks)
	if m.plan.Mode.writes() {
		m.emit(journal.Event{Kind: journal.Transition, Span: blocks, Stage: journal.Claimed})
	}
	m.again()
}

// finish forgets blocks that the plan is done with.
func (m *machine) finish(blocks journal.Span) {
	m.src.extents.forget(blocks)
	m.dst.extents.forget(blocks)
	m.claims.open.Clear(blocks)
	m.src.troubled, m.dst.troubled = time.Time{}, time.Time{}
	m.gauges.leftBytes -= m.job.Bytes(blocks).Len()
}
