package journal

import (
	"sync"

	"github.com/cockroachdb/pebble/v2"
)

// compactionGate admits one compaction at a time, and none once the fuse has
// blown: Pebble retries a failed compaction at once and for ever.
type compactionGate struct {
	fuse *fuse

	mu     sync.Mutex // taken inside Pebble's own lock
	db     pebble.DBForCompaction
	taken  bool
	wanted bool           // Pebble was refused since the last offer
	offers sync.WaitGroup // calls into db
}

func (g *compactionGate) Register(_ int, db pebble.DBForCompaction) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.db = db
}

func (g *compactionGate) Unregister() {
	g.Register(0, nil)
	g.offers.Wait()
}

func (g *compactionGate) TrySchedule() (bool, pebble.CompactionGrantHandle) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.taken || g.fuse.err() != nil {
		g.wanted = true
		return false, nil
	}
	g.taken = true
	return true, g
}

// Done passes the gate to a compaction that is waiting, or frees it.
func (g *compactionGate) Done() {
	// Pebble goes on waiting to be called until an offer finds it with nothing to do.
	for db := g.nextOffer(true); db != nil; db = g.nextOffer(false) {
		started := db.Schedule(g)
		if g.offers.Done(); started {
			return
		}
	}
}

func (g *compactionGate) nextOffer(unasked bool) pebble.DBForCompaction {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.wanted && !unasked || g.db == nil || g.fuse.err() != nil {
		g.taken = false
		return nil
	}
	g.wanted = false
	g.offers.Add(1)
	return g.db
}

func (*compactionGate) UpdateGetAllowedWithoutPermission()                {}
func (*compactionGate) Started()                                          {}
func (*compactionGate) MeasureCPU(pebble.CompactionGoroutineKind)         {}
func (*compactionGate) CumulativeStats(pebble.CompactionGrantHandleStats) {}
