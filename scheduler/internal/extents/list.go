package extents

import (
	"iter"
	"math"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/transport"
)

// List is one of the journal's lists, as it lies over the copied range. The zero List has every byte.
type List struct {
	// Next is journal.Store.NextListed for this list, and Offset where the range starts on the source.
	Next   func(from int64) journal.Span
	Offset int64
}

// maxFiltered bounds the extents that come of one answer.
const maxFiltered = 8 << 10

// Given reports whether there is a list.
func (l *List) Given() bool { return l.Next != nil }

// Within yields the listed parts of bytes.
func (l *List) Within(bytes journal.Span) iter.Seq[journal.Span] {
	return func(yield func(journal.Span) bool) {
		for bytes.Len() > 0 {
			next := journal.Span{End: math.MaxInt64}
			if l.Given() {
				next = l.Next(bytes.Start + l.Offset)
			}
			part := journal.Span{Start: max(next.Start-l.Offset, bytes.Start), End: min(next.End-l.Offset, bytes.End)}
			if part.Len() <= 0 || !yield(part) {
				return
			}
			bytes.Start = part.End
		}
	}
}

// Covers reports whether all of some bytes are listed.
func (l *List) Covers(bytes journal.Span) bool {
	for part := range l.Within(bytes) {
		return part == bytes
	}
	return false
}

// Touches reports whether any of them is.
func (l *List) Touches(bytes journal.Span) bool {
	for range l.Within(bytes) {
		return true
	}
	return false
}

// Pages returns those that the list touches in a block whose bytes start at its origin.
func (l *List) Pages(bytes journal.Span) (pages block.Pages) {
	for part := range l.Within(bytes) {
		pages.Touch(part.Start-bytes.Start, part.End-bytes.Start)
	}
	return pages
}

// Blank clears whatever of some bytes in a buffer is not listed.
func (l *List) Blank(b *block.Buffer, bytes journal.Span) {
	pos := bytes.Start
	for part := range l.Within(bytes) {
		clear(b.At(journal.Span{Start: pos, End: part.Start}))
		pos = part.End
	}
	clear(b.At(journal.Span{Start: pos, End: bytes.End}))
}

// Filter returns an answer that begins at start, with all that is not listed made empty. It may be shorter.
func (l *List) Filter(start int64, answer []transport.Extent) []transport.Extent {
	if !l.Given() {
		return answer
	}
	var filtered []transport.Extent
	pos := start
	extendTo := func(end int64, empty bool) {
		if end > pos {
			filtered, pos = append(filtered, transport.Extent{Length: end - pos, Empty: empty}), end
		}
	}
	for _, extent := range answer {
		bytes := journal.Span{Start: pos, End: pos + extent.Length}
		if !extent.Empty {
			for part := range l.Within(bytes) {
				if len(filtered) >= maxFiltered {
					return filtered
				}
				extendTo(part.Start, true)
				extendTo(part.End, false)
			}
		}
		extendTo(bytes.End, true)
	}
	return filtered
}
