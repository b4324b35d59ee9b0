package journal

import (
	"math"
	"slices"
	"testing"
)

// runsIn lists the runs of an array within a span.
func runsIn(plain []int, span Span) (runs []spanValue[int]) {
	for pos := span.Start; pos < span.End; pos++ {
		if n := len(runs) - 1; n >= 0 && runs[n].Span.End == pos && runs[n].Value == plain[pos] {
			runs[n].Span.End++
		} else if plain[pos] != 0 {
			runs = append(runs, spanValue[int]{Span{pos, pos + 1}, plain[pos]})
		}
	}
	return runs
}

func TestRangeMapAndItsClonesMatchPlainArrays(t *testing.T) {
	const size = 2000 // enough runs for several leaves
	type pair struct {
		m     RangeMap[int]
		plain []int
	}
	for seed := range 6 {
		r := seeded(seed)
		pairs := []*pair{{plain: make([]int, size)}}
		for pos := range int64(size * (seed % 2)) {
			pairs[0].plain[pos] = r.IntN(3)
			pairs[0].m.Append(Span{pos, pos + 1}, pairs[0].plain[pos])
		}
		for step := range 3000 {
			p := pairs[r.IntN(len(pairs))*r.IntN(2)]
			start, value, longest := r.Int64N(size), r.IntN(4), int64(4)
			if r.IntN(300) == 0 {
				longest = size / 3
			}
			span := Span{start, min(start+r.Int64N(longest), size)}
			p.m.Set(span, value)
			for pos := span.Start; pos < span.End; pos++ {
				p.plain[pos] = value
			}
			around := Span{max(start-5, 0), min(start+5, size)}
			var got []spanValue[int]
			for span, value := range p.m.Within(around) {
				got = append(got, spanValue[int]{span, value})
			}
			at, end := p.m.At(start)
			if !slices.Equal(got, runsIn(p.plain, around)) || at != p.plain[start] || end < size && p.plain[end] == at {
				t.Fatalf("seed %d, step %d: around %v the map has %v, and %d until %d", seed, step, around, got, at, end)
			}
			if step%500 == 499 {
				pairs = append(pairs, &pair{p.m.Clone(), slices.Clone(p.plain)})
			}
		}
		for i, p := range pairs {
			if want := runsIn(p.plain, Span{0, size}); !slices.Equal(runsOf(&p.m), want) || p.m.Len() != len(want) {
				t.Fatalf("seed %d: map %d differs from its array", seed, i)
			}
			if p.m.Clear(everything); p.m.Len() != 0 {
				t.Fatalf("seed %d: %d runs survive Clear", seed, p.m.Len())
			}
		}
	}
}

func TestRangeMapReachesTheLastPosition(t *testing.T) {
	var m RangeMap[int]
	m.Set(everything, 1)
	m.Set(Span{5, math.MaxInt64}, 2)
	if got, want := runsOf(&m), []spanValue[int]{{Span{0, 5}, 1}, {Span{5, math.MaxInt64}, 2}}; !slices.Equal(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}
