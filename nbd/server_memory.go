package nbd

import (
	"context"
	"slices"
	"sync"
	"time"
)

// Payloads move in buffers of three tiers. A request that finds one tier taken,
// by clients that do not read or a backend that does not answer, goes on in
// smaller pieces from the next. The last cannot run out, because every slot for
// a request comes with one spare.
const (
	pieceBytes = 1 << 20  // the largest buffer, and the size of a slab
	unitBytes  = 64 << 10 // what a slab is divided into
	spareBytes = 4 << 10

	slabUnits = pieceBytes / unitBytes
	// patience is how long a request waits for the buffer that it would like.
	patience = 100 * time.Millisecond
)

// tier is a range of an arena's slabs, and the units of it that one share may hold.
type tier struct{ index, first, end, limit int }

var (
	mainTier    = tier{index: 0, first: 0, end: mainSlabs, limit: 8 * slabUnits}
	reserveTier = tier{index: 1, first: mainSlabs, end: mainSlabs + reserveSlabs, limit: slabUnits / 2}
)

const (
	mainSlabs    = 24
	reserveSlabs = 6
)

// arena holds a server's payload memory. Slabs are made on first use, and the
// lowest free units are taken first, so a light load stays small and in cache.
type arena struct {
	mu      sync.Mutex
	slabs   [mainSlabs + reserveSlabs]*[pieceBytes]byte
	used    [mainSlabs + reserveSlabs]uint16 // a bit for each unit
	waiters []*waiter                        // oldest first
	spares  sync.Pool
}

// share is what one client holds for one direction. The arena's lock guards it.
type share struct {
	// patient makes it wait without end once it holds half its limit. That is
	// back-pressure, which suits writes better than being cut small.
	patient bool
	units   [2]int // by tier
	stalled bool   // waiting was in vain last time
}

type waiter struct {
	share   *share
	units   int
	granted chan buffer
}

type buffer struct {
	bytes []byte
	share *share // nil for a spare
	tier  int
	slab  int
	mask  uint16
}

// pieceLength is how many of length bytes at offset lie before the next multiple of size.
func pieceLength(offset, length, size int64) int64 { return min(length, size-offset%size) }

// cut returns the part of b for the next piece of length bytes at offset. Pieces
// end at aligned offsets, so that no sector is split.
func (b buffer) cut(offset, length int64) []byte {
	n := pieceLength(offset, length, pieceBytes)
	if size := int64(len(b.bytes)); n > size {
		n = pieceLength(offset, n, size)
	}
	return b.bytes[:n:n]
}

// acquire returns a buffer of at least size bytes, which is at most pieceBytes,
// or failing that one of unitBytes or spareBytes.
func (a *arena) acquire(ctx context.Context, s *share, size int64) buffer {
	if size <= spareBytes {
		return a.spare()
	}
	units := int((size + unitBytes - 1) / unitBytes)
	a.mu.Lock()
	defer a.mu.Unlock()
	b, ok := a.take(s, mainTier, units)
	if !ok && units == 1 {
		if b, ok := a.take(s, reserveTier, 1); ok {
			return b
		}
	}
	for !ok && ctx.Err() == nil && (!s.stalled || s.patient && s.units[mainTier.index] >= mainTier.limit/2) {
		b, ok = a.wait(ctx, s, units)
		s.stalled = true
	}
	if ok {
		s.stalled = false
		return b
	}
	if b, ok := a.take(s, reserveTier, 1); ok {
		return b
	}
	return a.spare()
}

// wait queues for the main tier, and gives up the lock meanwhile.
func (a *arena) wait(ctx context.Context, s *share, units int) (buffer, bool) {
	w := &waiter{share: s, units: units, granted: make(chan buffer, 1)}
	a.waiters = append(a.waiters, w)
	a.mu.Unlock()
	timer := time.NewTimer(patience)
	defer timer.Stop()
	select {
	case b := <-w.granted:
		a.mu.Lock()
		return b, true
	case <-timer.C:
	case <-ctx.Done():
	}
	a.mu.Lock()
	if i := slices.Index(a.waiters, w); i >= 0 {
		a.waiters = slices.Delete(a.waiters, i, i+1)
		return buffer{}, false
	}
	return <-w.granted, true
}

func (a *arena) take(s *share, t tier, units int) (buffer, bool) {
	if s.units[t.index]+units > t.limit {
		return buffer{}, false
	}
	for slab := t.first; slab < t.end; slab++ {
		for at := 0; at+units <= slabUnits && a.used[slab] != 1<<slabUnits-1; at++ {
			mask := uint16((1<<units - 1) << at)
			if a.used[slab]&mask != 0 {
				continue
			}
			if a.slabs[slab] == nil {
				a.slabs[slab] = new([pieceBytes]byte)
			}
			a.used[slab] |= mask
			s.units[t.index] += units
			return buffer{a.slabs[slab][at*unitBytes : (at+units)*unitBytes], s, t.index, slab, mask}, true
		}
	}
	return buffer{}, false
}

func (a *arena) spare() buffer {
	b, ok := a.spares.Get().(*[spareBytes]byte)
	if !ok {
		b = new([spareBytes]byte)
	}
	return buffer{bytes: b[:]}
}

func (a *arena) release(b buffer) {
	if b.share == nil {
		a.spares.Put((*[spareBytes]byte)(b.bytes))
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.used[b.slab] &^= b.mask
	b.share.units[b.tier] -= len(b.bytes) / unitBytes
	a.waiters = slices.DeleteFunc(a.waiters, func(w *waiter) bool {
		granted, ok := a.take(w.share, mainTier, w.units)
		if ok {
			w.granted <- granted
		}
		return ok
	})
}
