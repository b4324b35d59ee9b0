package link

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

// patience is for a server that can be reached, and is slow to begin or fails for a while.
type patience struct {
	// Worked says that the side has moved data in this job.
	Worked    bool
	announced bool // that its first opening is waited for
	outage    outage
}

// outage is a time in which the side answers, but with errors only.
type outage struct {
	since       time.Time
	generations int
}

const (
	announceAfter = 2 * time.Second
	// An outage is waited out for outageTimeouts times Terms.Timeout, unless there is a GiveUpAfter.
	outageTimeouts   = 10
	firstOutagePause = 250 * time.Millisecond
	maxOutagePause   = 8 * time.Second
	// doubtfulGenerations are tried where the failure may be that of one place.
	doubtfulGenerations = 2
)

// awaitFirst bounds the time to reach the side. ConnectWithin is for an address where nothing listens.
func (l *Link) awaitFirst() {
	limit, opening := l.ConnectWithin, l.state == connecting && l.Health.Opening
	if opening && !l.announced && l.turn.Reached(l.began.Add(announceAfter)) {
		l.announced = true
		l.turn.Note("waiting", l.Side.String(), fmt.Sprintf("for the server to open its disk, for up to %s (--timeout)", l.Timeout))
	}
	if opening || l.state == checking {
		limit = max(limit, l.Timeout)
	}
	if l.ConnectWithin == 0 || !l.turn.Reached(l.began.Add(limit)) {
		return
	}
	if opening {
		l.Trouble(fmt.Errorf("it has not offered a disk within %s: check that this is an NBD server and not, say, a web server; "+
			"one that is slow or busy needs a longer --timeout", limit))
	}
	l.unreachable()
}

func (l *Link) unreachable() {
	l.turn.Halt(turn.Classify(turn.ErrUnreachable, fmt.Errorf("the %s is not available: %w", l.Side, cmp.Or(l.Cause, errors.New("no answer")))))
}

// WaitOut follows the finding that everything fails on this side, or perhaps only
// one place if that is doubtful. It reports whether a new generation will be tried.
func (l *Link) WaitOut(cause error, doubtful bool) bool {
	if l.state != ready && l.state != checking {
		return l.outage.generations > 0 && l.state != banned
	}
	o := &l.outage
	o.since = cmp.Or(o.since, l.turn.Now)
	if !l.Worked || l.Info.Medium == transport.Stream || doubtful && o.generations >= doubtfulGenerations || l.patienceIsSpent() {
		return false
	}
	l.Renew(cause)
	return true
}

func (l *Link) patienceIsSpent() bool {
	return !l.Forever && l.turn.Now.Sub(l.outage.since) >= cmp.Or(l.GiveUpAfter, outageTimeouts*l.Timeout)
}

// boundOutage also ends one in which the new generations fail to start, as a
// helper does whose own source is still away.
func (l *Link) boundOutage() {
	if l.state == down && l.outage.generations > 0 && !l.Optional && l.patienceIsSpent() {
		l.turn.Halt(turn.Unfinished(fmt.Errorf("the %s has failed for %s: %w", l.Side, l.turn.Now.Sub(l.outage.since).Round(time.Second),
			cmp.Or(l.Cause, errors.New("no answer")))))
	}
}

// Renew ends a generation through no fault of the link. That is an outage until the side makes progress.
func (l *Link) Renew(cause error) {
	l.fruitful, l.outage = true, outage{cmp.Or(l.outage.since, l.turn.Now), l.outage.generations + 1}
	l.Drop(transport.Drop, cause)
}

// OwnsServer reports whether a new generation also has a new server, which is so of a subprocess.
func (l *Link) OwnsServer() bool { return l.Info.Medium == transport.Export && l.Info.ID == "" }
