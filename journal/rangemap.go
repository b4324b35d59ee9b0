package journal

import (
	"iter"
	"math"
)

// Span is the half-open range [Start, End) of blocks or of bytes.
type Span struct{ Start, End int64 }

// everything spans every block and every byte.
var everything = Span{0, math.MaxInt64}

// Len is the span's length.
func (s Span) Len() int64 { return s.End - s.Start }

// Overlaps reports whether the spans share anything.
func (s Span) Overlaps(o Span) bool { return max(s.Start, o.Start) < min(s.End, o.End) }

// Covers reports whether o lies within s.
func (s Span) Covers(o Span) bool { return s.Start <= o.Start && o.End <= s.End }

// RangeMap gives each position a value, and stores only the runs whose value
// is not zero. Equal neighbours are merged. The zero RangeMap is empty; one in
// use is duplicated with Clone, never by assignment.
type RangeMap[V comparable] struct {
	runs *runList[V]
	// While tracked, touched lists the ends of the runs that were set or deleted.
	tracked bool
	touched []int64
}

// Len counts the runs.
func (m *RangeMap[V]) Len() int {
	if m.runs == nil {
		return 0
	}
	return m.runs.count
}

// Total is the length of all runs together.
func (m *RangeMap[V]) Total() (total int64) {
	for span := range m.All() {
		total += span.Len()
	}
	return total
}

// Clone returns an independent map in constant time. The clone may be read on
// other goroutines while m changes.
func (m *RangeMap[V]) Clone() RangeMap[V] {
	if m.runs == nil {
		return RangeMap[V]{}
	}
	return RangeMap[V]{runs: m.runs.clone()}
}

// Next returns the first stored run that ends after pos, whole.
func (m *RangeMap[V]) Next(pos int64) (span Span, value V, ok bool) {
	if m.runs != nil {
		i, index := m.runs.find(pos)
		if runs := m.runs.leaves[i].runs; index < len(runs) {
			return runs[index].Span, runs[index].value, true
		}
	}
	return span, value, false
}

// At returns the value at pos, and the position at which the value changes.
func (m *RangeMap[V]) At(pos int64) (value V, end int64) {
	span, stored, ok := m.Next(pos)
	switch {
	case !ok:
		return value, math.MaxInt64
	case span.Start > pos:
		return value, span.Start
	}
	return stored, span.End
}

// Within yields the stored runs that overlap span, clipped to it. The loop's
// body may change the map.
func (m *RangeMap[V]) Within(span Span) iter.Seq2[Span, V] {
	return func(yield func(Span, V) bool) {
		for pos := span.Start; pos < span.End; {
			s, value, ok := m.Next(pos)
			if !ok || s.Start >= span.End || !yield(Span{max(s.Start, pos), min(s.End, span.End)}, value) {
				return
			}
			pos = s.End
		}
	}
}

// All yields every stored run. The loop's body must not change the map.
func (m *RangeMap[V]) All() iter.Seq2[Span, V] {
	return func(yield func(Span, V) bool) {
		if m.runs == nil {
			return
		}
		for _, leaf := range m.runs.leaves {
			for _, r := range leaf.runs {
				if !yield(r.Span, r.value) {
					return
				}
			}
		}
	}
}

// Set gives span a value.
func (m *RangeMap[V]) Set(span Span, value V) {
	if span.Len() <= 0 {
		return
	}
	merged := span
	for pos := span.Start - 1; ; {
		old, held, ok := m.Next(pos)
		if !ok || old.Start > span.End {
			break
		}
		if held == value && old.Covers(span) {
			return
		}
		if held == value {
			merged = Span{min(merged.Start, old.Start), max(merged.End, old.End)}
			m.remove(old.End)
		} else if old.Overlaps(span) {
			m.remove(old.End)
			m.put(Span{old.Start, span.Start}, held)
			m.put(Span{span.End, old.End}, held)
		}
		if old.End > span.End || old.End == math.MaxInt64 {
			break
		}
		pos = old.End
	}
	m.put(merged, value)
}

// Clear gives span the zero value.
func (m *RangeMap[V]) Clear(span Span) {
	var zero V
	m.Set(span, zero)
}

// Append is a quicker Set for a span that lies beyond every stored run.
func (m *RangeMap[V]) Append(span Span, value V) {
	var zero V
	if m.Len() == 0 || span.Len() <= 0 || value == zero {
		m.Set(span, value)
		return
	}
	i, index := m.runs.last()
	if last := m.runs.leaves[i].runs[index-1]; last.End > span.Start || last.End == span.Start && last.value == value {
		m.Set(span, value)
		return
	}
	m.runs.insert(i, index, run[V]{span, value})
	m.touch(span.End)
}

// put stores a run that overlaps no other.
func (m *RangeMap[V]) put(span Span, value V) {
	var zero V
	if span.Len() <= 0 || value == zero {
		return
	}
	if m.runs == nil {
		m.runs = newRunList[V]()
	}
	i, index := m.runs.find(span.Start)
	m.runs.insert(i, index, run[V]{span, value})
	m.touch(span.End)
}

func (m *RangeMap[V]) remove(end int64) {
	m.runs.delete(m.runs.find(end - 1))
	m.touch(end)
}

func (m *RangeMap[V]) touch(end int64) {
	if m.tracked {
		m.touched = append(m.touched, end)
	}
}
