package extents

import (
	"math/rand/v2"
	"testing"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/transport"
)

func TestShortAndLostAnswersStillMapEveryByteOfData(t *testing.T) {
	for seed := range uint64(100) {
		r := rand.New(rand.NewPCG(seed, 0))
		job := &journal.Job{Length: 1 + r.Int64N(40<<14), BlockSize: 1 << 14, Disks: [2]journal.Disk{1: {Offset: r.Int64N(1 << 14)}}}
		var data journal.RangeMap[bool]
		for range 6 {
			start := r.Int64N(job.Length)
			data.Set(journal.Span{Start: start, End: start + 1 + r.Int64N(1<<r.IntN(16))}, true)
		}
		var all journal.RangeMap[bool]
		all.Set(job.Blocks(), true)
		m := New(job, all)
		for m.MayAsk() {
			query := m.Ask(8 << 14)
			var answer []transport.Extent
			for bytes, limit := job.Bytes(query), r.IntN(4); bytes.Len() > 0 && len(answer) < limit; {
				filled, end := data.At(bytes.Start)
				end = min(end, bytes.End)
				answer, bytes.Start = append(answer, transport.Extent{Length: end - bytes.Start, Empty: !filled}), end
			}
			if answer != nil {
				m.Learn(query, answer)
			}
			m.EndQuery(query)
		}
		for n := range job.Blocks().End {
			mask, _, known := m.Lookup(n)
			for bytes := range data.Within(job.Bytes(block.One(n))) {
				want := block.MaskOf(job.BlockSize, bytes.Start-job.Origin(n), bytes.End-job.Origin(n))
				known = known && mask&want == want
			}
			if !known {
				t.Fatalf("seed %d: block %d has the mask %x", seed, n, mask)
			}
		}
	}
}

func TestAHoleIsKnownUntilItIsForgottenAndThenAskedAgainIfNeeded(t *testing.T) {
	job := &journal.Job{Length: 4 << 20, BlockSize: 1 << 20}
	m := New(job, journal.RangeMap[bool]{})
	m.Need(job.Blocks())
	query := m.Ask(1 << 30)
	m.Learn(query, []transport.Extent{{Length: 1 << 20}, {Length: 3 << 20, Empty: true}})
	m.EndQuery(query)
	if mask, end, known := m.Lookup(1); mask != 0 || end != 4 || !known || m.MayAsk() || m.DataIn(job.Length) != 1<<20 {
		t.Fatalf("mask %x up to %d, known %v, %v of data", mask, end, known, m.DataIn(job.Length))
	}
	m.Forget(block.One(2))
	if m.Need(job.Blocks()); m.Ask(1<<30) != block.One(2) {
		t.Error("asks for other than the forgotten block")
	}
}
