package flow

import "time"

// zeroes sizes requests for zeroes, so that they do not hold up a checkpoint. They
// shrink only for as long as smaller ones prove faster.
type zeroes struct {
	zeroBlocks int64
	// larger is the latency that made the last size be halved, and fixedCost one that halving did not cut.
	larger, fixedCost time.Duration
}

const (
	firstZeroBlocks = 64
	MaxZeroBlocks   = 1024
	slowZero        = 2 * time.Second
	quickZero       = 500 * time.Millisecond
	minZeroSlots    = 16
)

// Zeroes returns how many runs of zeroes may be in flight, and of how many blocks.
func (f *Flow) Zeroes() (slots int, blocks int64) {
	if over := f.link.Setbacks - oneAtATime; over >= 0 {
		return 1, max(f.zeroBlocks>>(3*over), 1)
	}
	return max(minZeroSlots, int(f.Window()/f.BlockSize)), f.zeroBlocks
}

// Zeroed takes in how long a request for a run of zeroes took.
func (f *Flow) Zeroed(blocks int64, latency time.Duration) {
	if blocks != f.zeroBlocks {
		return
	}
	larger := f.larger
	f.larger = 0
	switch excess := latency - 3*f.link.Info.RoundTrip - f.fixedCost*3/2; {
	case larger > 0 && latency > larger*3/4:
		f.fixedCost, f.zeroBlocks = latency, min(4*blocks, MaxZeroBlocks)
	case excess > slowZero:
		f.larger, f.zeroBlocks = latency, max(blocks/2, 1)
	case excess < quickZero:
		f.zeroBlocks = min(2*blocks, MaxZeroBlocks)
	}
}
