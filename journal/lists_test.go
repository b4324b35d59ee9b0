package journal

import (
	"math"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2"
)

// listed makes a job whose course names the first of two lists, both with these ranges.
func listed(t *testing.T, ranges []Span) (*Folder, *Store, [2]List) {
	folder, err := InMemory()
	must(t, err)
	store, err := folder.Create()
	must(t, err)
	events, lists := define(1), [2]List{}
	for i := range lists {
		w := ListWriter{List: List{ID: uint32(i + 1)}, Emit: func(e Event) { events = append(events, e) }}
		for _, bytes := range ranges {
			w.Add(Span{bytes.Start, bytes.Start + 1}) // neighbours merge
			w.Add(Span{bytes.Start + 1, bytes.End})
		}
		w.Close()
		lists[i] = w.List
	}
	must(t, store.Append(append(events, Event{Kind: Steer, Course: &Course{Lists: Lists{Used: lists[0]}}})))
	must(t, store.Sync())
	return folder, store, lists
}

func someRanges(n int) (ranges []Span) {
	r := seeded(n)
	for pos := int64(0); len(ranges) < n; pos = ranges[len(ranges)-1].End + 1 + r.Int64N(9) {
		ranges = append(ranges, Span{pos, pos + 1 + r.Int64N(9)})
	}
	return ranges
}

func TestAListIsFoundFromAnyOffsetAfterReopening(t *testing.T) {
	for _, n := range []int{0, 1, chunkRanges, 11*chunkRanges + 1} {
		ranges, r := someRanges(n), seeded(1)
		folder, store, _ := listed(t, ranges)
		must(t, store.Close())
		store, err := folder.Open()
		must(t, err)
		list := store.State().Course.Lists.Used
		must(t, store.CheckList(list))
		for range 1000 {
			from, want := r.Int64N(int64(11*n+3)), Span{math.MaxInt64, math.MaxInt64}
			if i := slices.IndexFunc(ranges, func(s Span) bool { return s.End > from }); i >= 0 {
				want = ranges[i]
			}
			if got, err := store.NextListed(list, from); got != want || err != nil {
				t.Fatalf("of %d ranges, from %d: got %v, %v, want %v", n, from, got, err, want)
			}
		}
		if next, _, err := store.NextSum(0); next != math.MaxInt64 || err != nil {
			t.Errorf("a list passes for checksums: %d, %v", next, err)
		}
		must(t, store.Close())
	}
}

func TestPruneKeepsOnlyTheListsThatAreNamed(t *testing.T) {
	_, store, lists := listed(t, someRanges(2*chunkRanges))
	defer store.Close()
	must(t, store.CheckList(lists[1]))
	must(t, store.Append([]Event{{Kind: Prune}}))
	must(t, store.CheckList(lists[0]))
	wantError(t, store.CheckList(lists[1]), ErrDamaged)
}

func TestAListThatHasLostRangesIsDamage(t *testing.T) {
	ranges := someRanges(3 * chunkRanges)
	_, store, lists := listed(t, ranges)
	defer store.Close()
	must(t, store.db.Delete(listKey(lists[0].ID, ranges[2*chunkRanges-1].End), pebble.NoSync))
	wantError(t, store.CheckList(lists[0]), ErrDamaged)
}
