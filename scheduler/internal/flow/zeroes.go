package flow

import "time"

// zeroes sizes requests for zeroes, so that they do not hold up a checkpoint. They
// shrink only for as long as smaller ones prove faster.
type zeroes struct {
	zeroBlocks int64
	// larger is the latency that made the last size be halved, and fixedCost one that halving did not cut.
	larger, fixedCost time.Duration
	// usual is the latency of the last reply that was not slow, at this size or at the one just halved.
	usual    time.Duration
	zeroedAt time.Time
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
	// A server that takes one request at a time has spent only this much on it.
	own := min(latency, f.turn.Now.Sub(f.zeroedAt))
	if f.zeroedAt = f.turn.Now; blocks != f.zeroBlocks {
		return
	}
	larger, usual, allowed := f.larger, f.usual, 3*f.link.Info.RoundTrip+f.fixedCost*3/2
	f.larger, f.usual = 0, 0
	switch {
	case larger > 0 && own > larger*3/4:
		f.fixedCost, f.zeroBlocks = own, MaxZeroBlocks
	case own > allowed+slowZero:
		if f.larger, f.zeroBlocks = own, max(blocks/2, 1); larger == 0 {
			f.usual = usual
		}
	case latency < allowed+quickZero, larger > 0 && usual > 0 && latency > usual*3/4: // or the slow reply was only a stall
		f.zeroBlocks = min(2*blocks, MaxZeroBlocks)
	default:
		f.usual = latency
	}
}
