// Package extents keeps what is known of one side's holes, or of its dirty
// bitmap, for the blocks that a plan has yet to finish, and paces the queries.
package extents

import (
	"math"
	"math/bits"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/transport"
)

// Map has each of those blocks as unasked, asked or known.
type Map struct {
	job     *journal.Job
	unasked journal.RangeMap[bool]
	blocks  journal.RangeMap[knowledge]

	asking, depth int   // queries in flight, and their limit
	spanBlocks    int64 // of one query

	// In 64ths of a block: all that is known now, its data, and the same for all
	// that was ever learnt.
	known, data, everKnown, everData int64
	// passed are the holes in the blocks that were forgotten, in the same unit.
	passed int64
	// DataBytes counts all the data that was ever learnt, to the byte.
	DataBytes int64
}

type knowledge struct {
	asked, known bool
	data         block.Mask
}

const (
	firstDepth = 4
	maxDepth   = 64
	firstSpan  = 4096
	maxSpan    = 1 << 20
	// urgentSpan is the least size of a query for a block that a client waits for.
	urgentSpan = 1024
	// manyExtents marks a reply that was costly to make and to keep.
	manyExtents = 1024

	// Queries stay ahead of the work by at most this many runs, or blocks of data.
	maxKnownRuns = 16 << 10
	MaxDataAhead = 32 << 10
)

// New returns a map that knows nothing of these blocks.
func New(job *journal.Job, blocks journal.RangeMap[bool]) Map {
	return Map{job: job, unasked: blocks, depth: firstDepth, spanBlocks: firstSpan}
}

// Lookup says where a block may hold data, and for how many blocks that is so.
// If it is not known yet, end is where that changes.
func (m *Map) Lookup(n int64) (data block.Mask, end int64, known bool) {
	k, end := m.blocks.At(n)
	if !k.known {
		return block.All, end, false
	}
	return k.data, end, true
}

// Asked reports whether the answer for a block is on its way.
func (m *Map) Asked(n int64) bool {
	k, _ := m.blocks.At(n)
	return k.asked
}

// Unasked returns the first block that has yet to be asked, or math.MaxInt64.
func (m *Map) Unasked() int64 {
	if next, _, ok := m.unasked.Next(0); ok {
		return next.Start
	}
	return math.MaxInt64
}

// MayAsk reports whether there is something to ask, and room for another query.
func (m *Map) MayAsk() bool { return m.asking < m.depth && m.unasked.Len() > 0 }

// Crowded reports whether the map holds as many runs as it should.
func (m *Map) Crowded() bool { return m.blocks.Len() > maxKnownRuns }

// FarAhead reports whether it knows of enough data to keep the work going.
func (m *Map) FarAhead() bool { return m.data > MaxDataAhead*block.MaskBits }

// Skip leaves blocks unasked for good.
func (m *Map) Skip(blocks journal.Span) { m.unasked.Clear(blocks) }

// Ask returns the blocks for the next query, of at most so many bytes.
func (m *Map) Ask(maxBytes int64) journal.Span { return m.ask(m.Unasked(), m.spanBlocks, maxBytes) }

// AskNow is Ask for a block that is needed out of turn. The span is empty if it is not to be asked.
func (m *Map) AskNow(n, maxBytes int64) journal.Span {
	if unasked, _ := m.unasked.At(n); !unasked || m.asking >= 2*maxDepth {
		return journal.Span{}
	}
	if m.blocks.Len() > 4*maxKnownRuns {
		for blocks, k := range m.blocks.Within(journal.Span{End: math.MaxInt64}) {
			if k.known {
				m.drop(blocks)
				m.unasked.Set(blocks, true)
			}
		}
	}
	return m.ask(n, max(urgentSpan, m.spanBlocks/4), maxBytes)
}

func (m *Map) ask(first, n, maxBytes int64) journal.Span {
	// One block is kept in hand, because the transport may widen the query.
	n = max(min(n, maxBytes/m.job.BlockSize-1), 1)
	query := block.One(first)
	for blocks := range m.unasked.Within(journal.Span{Start: first, End: min(first+n, m.job.Blocks().End)}) {
		if m.anyAsked(journal.Span{Start: query.End, End: blocks.Start}) {
			break // queries must not overlap: each answers for all that is asked in its span
		}
		m.unasked.Clear(blocks)
		m.blocks.Set(blocks, knowledge{asked: true})
		query.End = blocks.End
	}
	m.asking++
	return query
}

func (m *Map) anyAsked(blocks journal.Span) bool {
	for _, k := range m.blocks.Within(blocks) {
		if k.asked {
			return true
		}
	}
	return false
}

// Learn takes in the answer to a query.
func (m *Map) Learn(query journal.Span, extents []transport.Extent) {
	job := m.job
	next, data, pos := query.Start, block.Mask(0), job.Bytes(query).Start
	var bytes int64 // of data in the next block
	for _, extent := range extents {
		for end := pos + extent.Length; pos < end; {
			origin, blockEnd := job.Origin(next), job.Bytes(block.One(next)).End
			n := int64(1)
			if pos == origin && end >= blockEnd {
				n = max((end-pos)/job.BlockSize, 1)
				blockEnd = job.Bytes(block.One(next + n - 1)).End
			}
			upTo := min(end, blockEnd)
			if !extent.Empty {
				data |= block.MaskOf(job.BlockSize, pos-origin, min(upTo-origin, job.BlockSize))
				bytes += min(upTo-pos, job.BlockSize)
			}
			if pos = upTo; pos == blockEnd {
				m.know(journal.Span{Start: next, End: next + n}, data, bytes)
				next, data, bytes = next+n, 0, 0
			}
		}
	}
	if next == query.Start {
		// The answer ended inside the first block. Read the rest, to make headway.
		m.know(block.One(next), data|block.MaskOf(job.BlockSize, pos-job.Origin(next), job.BlockSize), bytes+job.Bytes(block.One(next)).End-pos)
		next++
	}
	m.pace(len(extents), next-query.Start, next < query.End)
}

// EndQuery asks again for whatever a query has left unanswered.
func (m *Map) EndQuery(query journal.Span) {
	m.asking--
	for blocks, k := range m.blocks.Within(query) {
		if k.asked {
			m.blocks.Clear(blocks)
			m.unasked.Set(blocks, true)
		}
	}
}

func (m *Map) pace(extents int, answered int64, short bool) {
	if extents < manyExtents {
		m.depth = min(m.depth+2, maxDepth)
	} else {
		m.depth = max(m.depth/2, 2)
	}
	if short {
		m.spanBlocks = max(2*answered, 64)
	} else if answered >= m.spanBlocks/2 {
		m.spanBlocks = min(2*m.spanBlocks, maxSpan)
	}
}

// TimedOut makes queries smaller.
func (m *Map) TimedOut() { m.spanBlocks, m.depth = max(min(m.spanBlocks, firstSpan)/8, 1), firstDepth }

// know takes in blocks that each have so many bytes of data.
func (m *Map) know(span journal.Span, data block.Mask, bytes int64) {
	for blocks, k := range m.blocks.Within(span) {
		if k.asked {
			m.blocks.Set(blocks, knowledge{known: true, data: data})
			all, filled := weigh(blocks, data)
			m.known, m.data = m.known+all, m.data+filled
			m.everKnown, m.everData = m.everKnown+all, m.everData+filled
			m.DataBytes += blocks.Len() * bytes
		}
	}
}

func weigh(blocks journal.Span, data block.Mask) (all, filled int64) {
	return blocks.Len() * block.MaskBits, blocks.Len() * int64(bits.OnesCount64(uint64(data)))
}

// Need makes sure that blocks are known, or will be asked.
func (m *Map) Need(span journal.Span) {
	m.unasked.Set(span, true)
	for blocks := range m.blocks.Within(span) {
		m.unasked.Clear(blocks)
	}
}

// Forget drops blocks that the plan is done with.
func (m *Map) Forget(span journal.Span) { m.passed += m.drop(span) }

// HolesPassed is the bytes of holes in the blocks that the plan is done with.
func (m *Map) HolesPassed() int64 { return m.passed * (m.job.BlockSize / block.MaskBits) }

func (m *Map) drop(span journal.Span) (holes int64) {
	for blocks, k := range m.blocks.Within(span) {
		if k.known {
			all, filled := weigh(blocks, k.data)
			m.known, m.data, holes = m.known-all, m.data-filled, holes+all-filled
		}
	}
	m.blocks.Clear(span)
	m.unasked.Clear(span)
	return holes
}

// Reset drops all that is known, and will ask for these blocks.
func (m *Map) Reset(blocks journal.RangeMap[bool]) {
	m.blocks, m.unasked, m.known, m.data = journal.RangeMap[knowledge]{}, blocks, 0, 0
}

// Density is the share of data in what has been seen of the disk, if any has.
func (m *Map) Density() (share float64, seen bool) {
	if m.everKnown == 0 {
		return 1, false
	}
	return float64(m.everData) / float64(m.everKnown), true
}

// DataIn estimates the data among the bytes that are left: what the map shows,
// and the unmapped rest as dense as what has been seen.
func (m *Map) DataIn(leftBytes int64) float64 {
	grain := float64(m.job.BlockSize / block.MaskBits)
	density, _ := m.Density()
	return float64(m.data)*grain + float64(m.UnknownIn(leftBytes))*density
}

// UnknownIn returns how many of the bytes that are left are not mapped.
func (m *Map) UnknownIn(leftBytes int64) int64 {
	return max(leftBytes-m.known*(m.job.BlockSize/block.MaskBits), 0)
}
