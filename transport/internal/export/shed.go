package export

import (
	"slices"
	"time"
)

const (
	// For each link that is wanted, this many that were dismissed are replaced at once.
	replacementsPerLink = 2
	// After that, the next round of them waits this long.
	replacementPause = time.Minute
)

// replacements bounds the dialling for links that have failed their probation.
type replacements struct {
	owed, made int
	resumeAt   time.Duration
}

// shed closes the links that are surplus or dismissed, once they are done.
func (x *export) shed() {
	kept := 0
	x.links = slices.DeleteFunc(x.links, func(l *link) bool {
		if !l.dismissed && kept < x.wanted {
			kept++
			return false
		}
		broken := l.hungUp || l.overdue()
		if l.owed > 0 || l.changes > l.flushed || !broken && (l.probes > 0 || l.offeredEnd != l.counted.sent) {
			return false
		}
		if l.dismissed {
			x.replacements.owed++
		}
		l.shed = true
		l.interrupt(!broken)
		l.closeIfUnused()
		return true
	})
}

// replace dials again for dismissed links, since a balancer may choose better the next time.
func (x *export) replace() {
	r, now := &x.replacements, x.gen.Loop.Clock
	for r.owed = min(r.owed, max(x.wanted-len(x.links)-x.joining, 0)); r.owed > 0 && now >= r.resumeAt; r.owed-- {
		x.dial()
		if r.made++; r.made >= replacementsPerLink*x.wanted {
			r.made, r.resumeAt = 0, now+replacementPause
		}
	}
}
