package journal

import (
	"io/fs"
	"path/filepath"
	"runtime"
	"testing"
)

func BenchmarkStartUp(b *testing.B) {
	for b.Loop() {
		_, done := createIn(b, filepath.Join(b.TempDir(), "job"), 1)
		done()
	}
}

// appendTurn moves three neighbouring blocks on, as a steady copy does.
func appendTurn(s *Store, block int64) error {
	return s.Append([]Event{
		{Kind: Transition, Span: Span{block + 2, block + 3}, Stage: Reading},
		{Kind: Transition, Span: Span{block + 1, block + 2}, Stage: Writing},
		{Kind: Transition, Span: Span{block, block + 1}, Stage: Written},
	})
}

func BenchmarkTurn(b *testing.B) {
	s, done := createIn(b, b.TempDir(), 1<<40)
	defer done()
	b.ReportAllocs()
	for block := int64(0); b.Loop(); block++ {
		if err := appendTurn(s, block); err != nil {
			b.Fatal(err)
		}
	}
}

// BenchmarkInspectDense reads the journal of a 16 TiB copy at 90%.
func BenchmarkInspectDense(b *testing.B) {
	benchmarkInspect(b, 16<<20*9/10/512, func(batch int64) []Event {
		return copied(seeded(int(batch)), Span{batch * 512, (batch + 1) * 512})
	})
}

// BenchmarkInspectScattered reads a journal of a million one-block extents.
func BenchmarkInspectScattered(b *testing.B) {
	benchmarkInspect(b, 4000, func(batch int64) (events []Event) {
		r := seeded(int(batch))
		for i := range int64(250) {
			block := (batch*250+i)*16 + r.Int64N(15)
			events = append(events, copied(r, Span{block, block + 1})...)
		}
		return events
	})
}

func benchmarkInspect(b *testing.B, batches int64, batch func(int64) []Event) {
	dir := b.TempDir()
	s, done := createIn(b, dir, 16<<20)
	for i := range batches {
		must(b, s.Append(batch(i)))
	}
	done()
	var state *State
	for b.Loop() {
		must(b, Inspect(dir, func(s *Store) error { state = s.State(); return nil }))
	}
	var size int64
	must(b, filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			size += info.Size()
		}
		return err
	}))
	var memory runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&memory)
	b.ReportMetric(float64(memory.HeapAlloc)/(1<<20), "heap-MiB")
	b.ReportMetric(float64(size)/(1<<20), "disk-MiB")
	b.ReportMetric(32+32*float64(state.ConfirmedBytes())/(1<<40), "budget-MiB")
}
