package rangelist

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
)

// spansOf is the model: one flag for each unit of the disk.
func spansOf(marked []bool, unit int64) (all []span) {
	for i, set := range marked {
		switch at := int64(i) * unit; {
		case set && i > 0 && marked[i-1]:
			all[len(all)-1].end += unit
		case set:
			all = append(all, span{at, at + unit})
		}
	}
	return all
}

func TestRandomListsAgreeWithABitmap(t *testing.T) {
	const unit = 64 * kib
	dir := t.TempDir()
	for seed := range uint64(400) {
		random := rand.New(rand.NewPCG(seed, 0))
		use, form := Use(random.IntN(2)), random.IntN(4)
		marked := make([]bool, 600)
		var entries []string
		for range 1 + random.IntN(120) {
			at, n, data := random.IntN(500), random.IntN(1+random.IntN(20)), random.IntN(3) > 0
			counts := data || use == Changed
			switch form {
			case 0:
				counts = true
				entries = append(entries, fmt.Sprintf([]string{"%d %d\n", "%#x,%d\r\n", "\"%d\";%#X\n"}[random.IntN(3)], at*unit, n*unit))
			case 1:
				entries = append(entries, fmt.Sprintf("%dK %d %s\n", at*64, n*unit, map[bool]string{true: "data", false: "zero"}[data]))
			case 2:
				entries = append(entries, fmt.Sprintf(`{"offset":%d,"length":%d,"exists":"%t"}`, at*unit, n*unit, data))
			case 3:
				name := thinChildren["diff"][random.IntN(4)]
				counts = name != "same" || use == Used
				entries = append(entries, fmt.Sprintf(`<%s begin="%d" length="%d"/>`, name, at, n))
			}
			for i := at; counts && i < at+n; i++ {
				marked[i] = true
			}
		}
		text := strings.Join(entries, "")
		switch form {
		case 2:
			text = "[" + strings.Join(entries, ",") + "]"
		case 3:
			text = thinHead + text + thinTail
		}
		l, err := read(strings.NewReader(text), use, dir, limits{ranges: 120, run: 1 + random.IntN(80)})
		if err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		if left, _ := os.ReadDir(dir); len(left) > 0 {
			t.Fatalf("seed %d: %v has a name", seed, left)
		}
		want := spansOf(marked, unit)
		var slack int64
		if l.Kind == kindThin {
			slack = unit - sectorBytes
		}
		for range 2 {
			if got := collect(t, l); !slices.Equal(got, want) || len(want) > 0 && l.End+slack != want[len(want)-1].end {
				t.Fatalf("seed %d: got %v up to %d, want %v", seed, got, l.End, want)
			}
		}
		if err := l.Close(); err != nil {
			t.Fatal(err)
		}
	}
}

func TestFailuresOfSortingAreReported(t *testing.T) {
	const text = "8 1\n6 1\n4 1\n2 1\n"
	if _, err := read(strings.NewReader(text), Changed, "", limits{ranges: 3, run: 9}); err == nil || !strings.Contains(err.Error(), "line 4: the list has more than 3") {
		t.Errorf("too many ranges: %v", err)
	}
	if _, err := read(strings.NewReader(text), Changed, "/nonexistent", limits{ranges: 9, run: 2}); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("no scratch folder: %v", err)
	}
	stop, ignore := errors.New("stop"), func(_, _ int64) error { return nil }
	for _, run := range []int{2, 9} {
		l, err := read(strings.NewReader(text), Changed, t.TempDir(), limits{ranges: 9, run: run})
		if err != nil {
			t.Fatal(err)
		}
		calls := 0
		if err := l.Each(func(_, _ int64) error { calls++; return stop }); !errors.Is(err, stop) || calls != 1 {
			t.Errorf("after %d calls: %v", calls, err)
		}
		if scratch := l.sorter.scratch; scratch != nil {
			if err := scratch.Truncate(l.sorter.written - 2); err != nil || l.Each(ignore) == nil {
				t.Errorf("a short scratch file passes for the whole list: %v", err)
			}
		}
		if l.Close() != nil || l.Each(ignore) == nil {
			t.Error("a closed list passes for an empty one")
		}
	}
}

// scattered is a list of n separate pages in no order. n must not be a multiple of 7919.
func scattered(n int, head, entry, between, tail string) string {
	text := []byte(head)
	for i := range n {
		if i > 0 {
			text = append(text, between...)
		}
		text = fmt.Appendf(text, entry, i*7919*7919%n*8192)
	}
	return string(append(text, tail...))
}

func TestMemoryFollowsTheRunAndNotTheList(t *testing.T) {
	const n = 200_000
	text := scattered(n, "", "%d 4096\n", "", "")
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	l, err := read(strings.NewReader(text), Changed, t.TempDir(), limits{ranges: n, run: n / 10})
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	seen := int64(0)
	err = l.Each(func(start, _ int64) error {
		if seen++; start != (seen-1)*8192 {
			return fmt.Errorf("range %d starts at %d", seen, start)
		}
		return nil
	})
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; err != nil || seen != n || allocated > 16*n*2/3 {
		t.Errorf("%d ranges, with %d bytes allocated: %v", seen, allocated, err)
	}
}

func BenchmarkTenMillionRanges(b *testing.B) {
	for name, form := range map[string][4]string{
		"lines": {"", "%d 4096\n", "", ""},
		"json":  {"[", `{"offset":%d,"length":4096,"exists":"true"}`, ",", "]"},
		"xml":   {thinHead, `<different begin="%d" length="1"/>`, "\n", thinTail},
	} {
		b.Run(name, func(b *testing.B) {
			text := scattered(10_000_000, form[0], form[1], form[2], form[3])
			b.ReportAllocs()
			for b.Loop() {
				l, err := Read(strings.NewReader(text), Changed, b.TempDir())
				if err == nil {
					err = errors.Join(l.Each(func(_, _ int64) error { return nil }), l.Close())
				}
				if err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
