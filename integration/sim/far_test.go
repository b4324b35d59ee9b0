package sim

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/zeebo/xxh3"
)

// Seeds from farSeeds up have a far end on one side or both. One is played with every farEvery others.
const (
	farSeeds = 1_000_000_000
	farEvery = 4
)

// outage is a break in the link to a far end, which the engine mends by itself.
type outage struct {
	brokenAt time.Time
	held     []func() // requests and replies that go on afterwards, once each
}

func (o *outage) broken() bool { return !o.brokenAt.IsZero() }

// interrupted perhaps breaks the link, and reports whether next must wait for it.
// The break may outlast the timeout. At its end the far end has lived, or is gone.
func (e *engine) interrupted(g *generation, next func()) bool {
	if !g.broken() && e.chance(e.weather.drop+e.weather.silence) {
		e.log("%s: broken", g.side)
		g.brokenAt = e.now
		e.after(e.upTo(pick(e.world, 50*time.Millisecond, 4*e.timeout)), func() { e.mend(g) })
	}
	if g.broken() {
		g.held = append(g.held, next)
	}
	return g.broken()
}

func (e *engine) mend(g *generation) {
	switch {
	case g.over:
	case e.chance(0.25):
		e.restart(g.disk, pick(e.world, 0, 0.5, 1)) // all is saved if only the far end has died, and not its host
		e.lose(g, errors.New("the far end is gone"))
	default:
		e.log("%s: mended", g.side)
		for _, next := range g.held {
			e.after(e.upTo(g.disk.latency), next)
		}
		g.outage, g.moved = outage{}, e.now
	}
}

// checkPatience holds a Drop against the link. One during a break would have answered writes sent again.
func (e *engine) checkPatience(g *generation) {
	answered := e.weather.errors > 0 || e.process.decision.Serves() // either has other reasons
	e.require(!g.broken() || answered || e.now.Sub(g.brokenAt) < e.timeout/2, "a far end that lives is given up")
}

// fenced returns what lands a late write, which a far end does before the next generation or never.
func (d *disk) fenced(land func()) func() {
	if d.far {
		land = sync.OnceFunc(land)
		d.pending = append(d.pending, land)
	}
	return land
}

// takeOver is a new generation's or a new far end's wait for the last one.
func (d *disk) takeOver() {
	for _, land := range d.pending {
		land()
	}
	d.pending = nil
}

func checksums(data []byte, unit int64) (sums []byte) {
	for part := range slices.Chunk(data, int(unit)) {
		var sum [16]byte
		if slices.ContainsFunc(part, func(b byte) bool { return b != 0 }) {
			sum = xxh3.Hash128(part).Bytes()
		}
		sums = append(sums, sum[:]...)
	}
	return sums
}
