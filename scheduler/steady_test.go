package scheduler

import (
	"runtime"
	"testing"
	"time"

	"nbdcpy/transport"
)

// Checkpoints and claims allocate a little, so the bound is well under one for each block.
func TestASteadyCopyAllocatesNothingForEachBlock(t *testing.T) {
	const blocks = 20_000
	s := newScript(t, 4*blocks, nil)
	s.connect(source, destination)
	completions := make([]transport.Completion, 1)
	copyBlocks := func() {
		for goal := s.m.ledger.Totals.WrittenBytes + blocks*testBlock; s.m.ledger.Totals.WrittenBytes < goal; {
			s.in.now, s.in.synced, s.in.completions = s.in.now.Add(200*time.Microsecond), s.m.turn.Appended, nil
			if len(s.pending) > 0 {
				completions[0] = s.complete(0, nil)
				s.in.completions = completions
			}
			s.m.step(&s.in)
			s.pending = append(s.pending, s.m.turn.Ops...)
			s.m.turn.Clear()
		}
	}
	copyBlocks()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	copyBlocks()
	runtime.ReadMemStats(&after)
	if n := after.Mallocs - before.Mallocs; n > blocks/20 {
		t.Errorf("%d allocations for %d blocks", n, blocks)
	}
}
