package flow

import (
	"testing"
	"time"

	"nbdcpy/scheduler/internal/link"
	"nbdcpy/scheduler/internal/turn"
)

func TestZeroRequestsShrinkOnlyWhileSmallerOnesProveFaster(t *testing.T) {
	for name, c := range map[string]struct {
		fixed, perBlock, queued time.Duration
		least, most             int64
	}{
		"quick":                   {time.Millisecond, 0, 0, MaxZeroBlocks, MaxZeroBlocks},
		"slow for any size":       {3 * time.Second, 0, 0, MaxZeroBlocks, MaxZeroBlocks},
		"the same, one at a time": {3 * time.Second, 0, 45 * time.Second, MaxZeroBlocks, MaxZeroBlocks},
		"writes the zeroes":       {0, 100 * time.Millisecond, 0, 4, 20},
		"both":                    {3 * time.Second, 100 * time.Millisecond, 0, 8, 128},
	} {
		f := New(&turn.Turn{Now: time.Unix(1, 0)}, &link.Link{}, Settings{})
		f.BlockSize = 1 << 20
		for range 50 {
			_, blocks := f.Zeroes()
			took := c.fixed + time.Duration(blocks)*c.perBlock
			f.turn.Now = f.turn.Now.Add(took)
			f.Zeroed(blocks, c.queued+took)
		}
		if _, blocks := f.Zeroes(); blocks < c.least || blocks > c.most {
			t.Errorf("%s: %d blocks, want %d to %d", name, blocks, c.least, c.most)
		}
	}
}

func TestStallsDoNotShrinkZeroRequestsForGood(t *testing.T) {
	f := New(&turn.Turn{Now: time.Unix(1, 0)}, &link.Link{}, Settings{})
	f.BlockSize = 1 << 20
	for i := range 50 {
		took := 600 * time.Millisecond
		if i%5 == 2 {
			took += 3 * time.Second
		}
		_, blocks := f.Zeroes()
		f.turn.Now = f.turn.Now.Add(took)
		f.Zeroed(blocks, took)
	}
	if _, blocks := f.Zeroes(); blocks < firstZeroBlocks {
		t.Errorf("%d blocks", blocks)
	}
}
