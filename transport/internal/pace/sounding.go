package pace

import "time"

// A sounding lasts this many periods, which lets a buffer of a round trip run empty and that show.
const soundingPeriods = 4

// sounding is done once, when packets are lost in heaps behind a queue that seems short. If somebody
// had filled the queue before our first packet, we have never seen the round trip without it.
type sounding struct {
	lossy period // the latest such periods
	left  int
	done  bool
}

// sound halves the rate for a sounding, and reports whether one is under way.
func (g *governor) sound(p period, queue time.Duration) bool {
	switch s := &g.sounding; {
	case s.left > 0:
		if s.left--; s.left == 0 {
			g.rate, g.recent = g.capacity, g.recent[:0]
		}
	case s.done || g.yields || g.rate > 0 || !p.lossy() || queue > g.target():
		s.lossy = period{}
		return false
	default:
		if s.lossy.add(p); s.lossy.count < 2 {
			return false
		}
		g.capacity = max(g.capacity, s.lossy.rate())
		g.rate, s.left, s.done = g.floor(), soundingPeriods, true
	}
	return true
}
