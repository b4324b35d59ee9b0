package recovery

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"nbdcpy/journal"
)

func listOf(spans ...journal.Span) *Ranges {
	return &Ranges{Each: func(do func(start, end int64) error) error {
		for _, span := range spans {
			if err := do(span.Start, span.End); err != nil {
				return err
			}
		}
		return nil
	}}
}

func TestListsCountTogether(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for range 500 {
		var all *Ranges
		var want, got [200]bool
		for range 1 + random.IntN(4) {
			var spans []journal.Span
			for pos := random.Int64N(60); pos < 150; pos += random.Int64N(60) {
				spans = append(spans, journal.Span{Start: pos, End: pos + 1 + random.Int64N(30)})
				for ; pos < spans[len(spans)-1].End; pos++ {
					want[pos] = true
				}
			}
			list := listOf(spans...)
			list.More, all = all, list
		}
		var pos int64
		err := all.all(true)(func(start, end int64) error {
			if start < pos || end <= start {
				t.Fatalf("%d to %d follows %d", start, end, pos)
			}
			for pos = start; pos < end; pos++ {
				got[pos] = true
			}
			return nil
		})
		if err != nil || got != want {
			t.Fatalf("%v:\n%v\n%v", err, got, want)
		}
	}
}

func TestAListThatFailsFailsThemAll(t *testing.T) {
	failure := errors.New("unreadable")
	broken := func() *Ranges { return &Ranges{Each: func(func(start, end int64) error) error { return failure }} }
	first, second := listOf(journal.Span{End: 1}), broken()
	first.More, second.More = broken(), listOf(journal.Span{End: 1})
	for _, lists := range []*Ranges{first, second} {
		if err := lists.all(true)(func(int64, int64) error { return nil }); !errors.Is(err, failure) {
			t.Errorf("got %v", err)
		}
	}
}

func TestMapsDescribeWhatAnyOfThemDoes(t *testing.T) {
	mapOf := func(start, end int64, more *Ranges) *Ranges {
		list := listOf()
		list.Scope, list.More = journal.Scope{Bytes: journal.Span{Start: start << 20, End: end << 20}, OfFileSystem: true}, more
		return list
	}
	want := journal.Scope{Bytes: journal.Span{Start: 1 << 20, End: 9 << 20}, Gaps: 3 << 20, OfFileSystem: true}
	if got := mapOf(6, 9, mapOf(1, 3, nil)).name(1).Scope; got != want {
		t.Errorf("two maps describe %+v", got)
	}
	if got := mapOf(6, 9, listOf()).name(1).Scope; got != (journal.Scope{}) {
		t.Errorf("a map and plain lines describe %+v", got)
	}
	var margins []int64
	_ = mapOf(6, 9, nil).all(true)(func(start, end int64) error {
		margins = append(margins, start>>20, end>>20)
		return nil
	})
	if !slices.Equal(margins, []int64{5, 6, 9, 10}) {
		t.Errorf("the margins are %v MiB", margins)
	}
}
