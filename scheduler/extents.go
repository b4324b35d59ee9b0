package scheduler

import (
	"math/bits"
	"time"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// extentMap is what is known of one side's holes, for the blocks that the plan
// has yet to finish. Each of those is unasked, asked, or known.
type extentMap struct {
	unasked journal.RangeMap[bool]
	blocks  journal.RangeMap[knowledge]

	asking, depth int   // queries in flight, and their limit
	spanBlocks    int64 // of one query
	firstAsked    time.Time

	// In 64ths of a block: all that is known now, its data, and the same for
	// all that was ever learnt.
	known, data, everKnown, everData int64
}

type knowledge struct {
	asked, known bool
	data         mask
}

const (
	firstDepth = 4
	maxDepth   = 64
	firstSpan  = 4096
	maxSpan    = 1 << 20
	// Queries stay ahead of the work by at most this many runs, or blocks of data.
	maxKnownRuns = 16 << 10
	maxDataAhead = 32 << 10
	// manyExtents marks a reply that was costly to make and to keep.
	manyExtents = 1024

	minGuessBlocks = 1 << 10
	maxGuessBlocks = 16 << 10
	guessAfter     = 2 * time.Millisecond
)

// mapped reports whether a side can be asked about its holes, or its bitmap.
func (m *machine) mapped(l *link) bool {
	switch {
	case !l.needed || m.plan.Mode == Prepare:
		return false
	case m.plan.Mode == Survey:
		return l == m.src
	case l == m.dst && !m.plan.Mode.checks() && (m.plan.Mode == Repair || m.plan.Blank || m.tuning.Allocated || m.job.Unbounded):
		return false
	}
	return !m.tuning.NoExtents && (l.info.CanExtents || !l.met)
}

// lookup says where a block may hold data, and for how many blocks that is so.
// If it is not known yet, end is where that changes.
func (m *machine) lookup(l *link, block int64) (data mask, end int64, known bool) {
	k, end := l.extents.blocks.At(block)
	if k.known {
		return k.data, end, true
	}
	return allData, end, !m.mapped(l) || l == m.src && m.mayGuess()
}

// mayGuess reports whether to read blocks that are not mapped yet. That beats
// waiting for a slow first answer, until a zero turns up. A small disk is mapped
// at once, and a long copy does not feel the wait.
func (m *machine) mayGuess() bool {
	e := &m.src.extents
	blocks := m.job.Blocks().End
	return m.plan.Mode == Copy && m.job.Pass == 1 && m.src.info.Medium == transport.Export &&
		!m.sawZeroes && e.everKnown == 0 && e.asking > 0 &&
		minGuessBlocks <= blocks && blocks <= maxGuessBlocks && m.reached(e.firstAsked.Add(guessAfter))
}

// scan keeps queries going, a bounded way ahead of the work.
func (m *machine) scan(l *link) {
	e := &l.extents
	// Mapping a dense file costs its server a walk over all of it, and the
	// destination's holes matter only once there are zeroes to write.
	pointless := l == m.dst && m.plan.Mode.writes() && !m.sawZeroes && m.src.extents.density() == 1
	if l.state != ready || !m.mapped(l) || m.plan.Lazy || pointless {
		return
	}
	for e.asking < e.depth {
		next, _, ok := e.unasked.Next(0)
		if !ok {
			return
		}
		if l == m.dst && m.plan.Mode.writes() {
			if untouched, end := m.untouched(next.Start); !untouched {
				e.unasked.Clear(journal.Span{Start: next.Start, End: end})
				continue
			}
		}
		if first, _, ok := m.todo.Next(0); ok && next.Start > first.Start && m.farAhead(l, next.Start, first.Start) {
			return
		}
		m.ask(l, next.Start, e.spanBlocks)
	}
}

func (m *machine) farAhead(l *link, block, firstTodo int64) bool {
	switch {
	case l.extents.blocks.Len() > maxKnownRuns:
		return true
	case l == m.src || m.plan.Mode.checks():
		return l.extents.data > maxDataAhead*maskBits
	case m.mapped(m.src):
		lead, _, ok := m.src.extents.unasked.Next(0)
		return ok && block >= lead.Start
	}
	return block > firstTodo+maxDataAhead
}

// ask queries up to n blocks from first, which must be unasked.
func (m *machine) ask(l *link, first, n int64) {
	e := &l.extents
	// One block is kept in hand, because the transport may widen the query.
	n = max(min(n, l.info.MaxSpan/m.job.BlockSize-1), 1)
	s := m.table.open(taskQuery, l.side)
	s.urgent, s.blocks = true, one(first)
	for blocks := range e.unasked.Within(journal.Span{Start: first, End: min(first+n, m.job.Blocks().End)}) {
		if blocks.Start > s.blocks.End && e.anyAsked(journal.Span{Start: s.blocks.End, End: blocks.Start}) {
			break // queries must not overlap: each answers for all that is asked in its span
		}
		e.unasked.Clear(blocks)
		e.blocks.Set(blocks, knowledge{asked: true})
		s.blocks.End = blocks.End
	}
	s.bytes = m.job.Bytes(s.blocks)
	kind := transport.Allocation
	if m.plan.Mode == Survey {
		kind = transport.Dirty
	}
	if e.asking++; e.firstAsked.IsZero() {
		e.firstAsked = m.now
	}
	m.enqueue(s, kind, s.bytes)
}

func (e *extentMap) anyAsked(blocks journal.Span) bool {
	for _, k := range e.blocks.Within(blocks) {
		if k.asked {
			return true
		}
	}
	return false
}

// learn takes in the answer to a query. What it leaves out is asked again.
func (m *machine) learn(l *link, s *slot, extents []transport.Extent) {
	e := &l.extents
	block, data, pos := s.blocks.Start, mask(0), s.bytes.Start
	for _, extent := range extents {
		for end := pos + extent.Length; pos < end; {
			origin, blockEnd := m.job.Origin(block), m.job.Bytes(one(block)).End
			n := int64(1)
			if pos == origin && end >= blockEnd {
				n = max((end-pos)/m.job.BlockSize, 1)
				blockEnd = m.job.Bytes(one(block + n - 1)).End
			}
			upTo := min(end, blockEnd)
			if !extent.Empty {
				data |= m.maskOf(pos-origin, min(upTo-origin, m.job.BlockSize))
			}
			if pos = upTo; pos == blockEnd {
				e.know(journal.Span{Start: block, End: block + n}, data)
				block, data = block+n, 0
			}
		}
	}
	if block == s.blocks.Start {
		// The answer ended inside the first block. Read the rest, to make headway.
		e.know(one(block), data|m.maskOf(pos-m.job.Origin(block), m.job.BlockSize))
		block++
	}
	e.unask(journal.Span{Start: block, End: s.blocks.End})
	e.pace(len(extents), block-s.blocks.Start, block < s.blocks.End)
	if l == m.src || m.plan.Mode.checks() {
		l.progressed()
	}
}

func (e *extentMap) pace(extents int, answered int64, short bool) {
	if extents < manyExtents {
		e.depth = min(e.depth+2, maxDepth)
	} else {
		e.depth = max(e.depth/2, 2)
	}
	if short {
		e.spanBlocks = max(2*answered, 64)
	} else if answered >= e.spanBlocks/2 {
		e.spanBlocks = min(2*e.spanBlocks, maxSpan)
	}
}

func (e *extentMap) shrink() {
	e.spanBlocks, e.depth = max(min(e.spanBlocks, firstSpan)/8, 1), firstDepth
}

func (e *extentMap) know(span journal.Span, data mask) {
	for blocks, k := range e.blocks.Within(span) {
		if k.asked {
			e.blocks.Set(blocks, knowledge{known: true, data: data})
			all, filled := weigh(blocks, data)
			e.known, e.data = e.known+all, e.data+filled
			e.everKnown, e.everData = e.everKnown+all, e.everData+filled
		}
	}
}

func weigh(blocks journal.Span, data mask) (all, filled int64) {
	return blocks.Len() * maskBits, blocks.Len() * int64(bits.OnesCount64(uint64(data)))
}

// unask takes back a query, or the part of it that was not answered.
func (e *extentMap) unask(span journal.Span) {
	for blocks, k := range e.blocks.Within(span) {
		if k.asked {
			e.blocks.Clear(blocks)
			e.unasked.Set(blocks, true)
		}
	}
}

// need makes sure that blocks are known, or will be asked.
func (e *extentMap) need(span journal.Span) {
	e.unasked.Set(span, true)
	for blocks := range e.blocks.Within(span) {
		e.unasked.Clear(blocks)
	}
}

// forget drops finished blocks.
func (e *extentMap) forget(span journal.Span) {
	for blocks, k := range e.blocks.Within(span) {
		if k.known {
			all, filled := weigh(blocks, k.data)
			e.known, e.data = e.known-all, e.data-filled
		}
	}
	e.blocks.Clear(span)
	e.unasked.Clear(span)
}

// evict forgets all that is known, so that it will be asked again.
func (e *extentMap) evict() {
	for blocks, k := range e.blocks.Within(allBlocks) {
		if k.known {
			e.forget(blocks)
			e.unasked.Set(blocks, true)
		}
	}
}

// density is the share of data in what has been seen of the disk.
func (e *extentMap) density() float64 {
	if e.everKnown == 0 {
		return 1
	}
	return float64(e.everData) / float64(e.everKnown)
}
