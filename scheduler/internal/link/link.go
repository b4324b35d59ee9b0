// Package link follows one side across its generations: connecting, making sure
// that it is the job's disk, noticing silence, backing off, and learning what its
// server refuses.
package link

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

type state uint8

const (
	down state = iota
	connecting
	checking // connected, but not yet known to be the job's disk
	ready
	dropping // the Drop waits for the end of the turn, whose completions may yet hold a Lost
	closing  // waiting for the Lost that answers our Drop
	banned   // connected to a disk that must not be used
)

// Terms are what one plan asks of a link.
type Terms struct {
	Needed bool
	// Optional lets the plan go on however badly this side fails.
	Optional bool
	// ConnectWithin bounds the time to reach it first, and GiveUpAfter the time
	// without progress; 0 is for ever. Timeout is the silence that it is allowed.
	ConnectWithin, GiveUpAfter, Timeout time.Duration
	// Forever lifts the bound that an outage of errors has without a GiveUpAfter.
	Forever bool
}

// Link is one side.
type Link struct {
	Terms
	Side   transport.Side
	Info   transport.Info
	Health transport.Health
	Met    bool      // it has been ready at least once
	Known  bool      // it is a side of a job that exists
	Since  time.Time // when it became ready, or stopped being so
	// Cause is that of the last trouble, which was at CauseAt.
	Cause   error
	CauseAt time.Time

	// WholeClusters says that writes are to be aligned on block.ClusterSize.
	WholeClusters bool
	// Life is how long recent generations lasted; 0 before the first loss.
	Life time.Duration
	// Setbacks rises with each generation that achieves nothing, and falls as blocks get through.
	Setbacks int

	turn   *turn.Turn
	random *rand.Rand // seeded, for jitter
	totals *journal.Link
	state  state
	began  time.Time // the plan

	interrupted bool // from a loss until it is ready again
	fruitful    bool // this generation has made progress
	carried     int  // blocks since Setbacks last changed
	attempts    int
	violations  int // of the protocol
	retryAt     time.Time
	stuckSince  time.Time // there has been trouble and no progress
	brokenAt    time.Time // the engine is mending the link
	dropKind    transport.Kind
	dropCause   error

	identity
	silence
	refusals
	stamping
	patience
	crashes
}

const (
	firstBackoff  = 20 * time.Millisecond
	maxBackoff    = 2 * time.Second
	maxViolations = 5
	maxSetbacks   = 5
	// carriedPerSetback blocks make up for one.
	carriedPerSetback = 4
)

// New returns a link that is down.
func New(side transport.Side, t *turn.Turn, random *rand.Rand) Link {
	return Link{Side: side, turn: t, random: random}
}

// Begin puts the link under a new plan, in whose totals it keeps its own.
func (l *Link) Begin(terms Terms, totals *journal.Link) {
	l.Terms, l.totals, l.began, l.stuckSince, l.stamping, l.Cause = terms, totals, l.turn.Now, time.Time{}, stamping{}, nil
	l.Since = cmp.Or(l.Since, l.turn.Now)
}

// Ready reports whether the link leads to the job's disk.
func (l *Link) Ready() bool { return l.state == ready }

// Down reports whether it has no generation, and none is on its way.
func (l *Link) Down() bool { return l.state == down }

// Checking reports whether it is connected, and takes only reads of witnesses.
func (l *Link) Checking() bool { return l.state == checking }

// Progressed resets every budget that trouble uses up.
func (l *Link) Progressed() {
	l.fruitful, l.attempts, l.violations, l.stuckSince, l.outage = true, 0, 0, time.Time{}, outage{}
}

// Excuse restarts the time without progress, because the plan as a whole has made some.
func (l *Link) Excuse() { l.stuckSince = time.Time{} }

// Carried notes a block that got through.
func (l *Link) Carried() {
	if l.carried++; l.Setbacks > 0 && l.carried >= carriedPerSetback {
		l.Setbacks, l.carried = l.Setbacks-1, 0
	}
}

// Trouble notes an error, for status and for the message if the plan gives up.
func (l *Link) Trouble(cause error) { l.Cause, l.CauseAt = cause, l.turn.Now }

// Tend connects a link that is down, if it is wanted, and halts the plan once the
// link has used up its time. A link that has nothing to do is idle.
func (l *Link) Tend(health transport.Health, wanted, idle bool) {
	if l.Health = health; !l.Needed {
		return
	}
	l.followBreaks()
	switch {
	case l.state == down && wanted && l.turn.Reached(l.retryAt):
		l.state = connecting
		l.turn.Ops = append(l.turn.Ops, transport.Op{Kind: transport.Connect, Side: l.Side})
	case l.state == checking, l.state == ready:
		l.totals.Engine, l.totals.Connections = l.Info.Engine, int64(health.Connections)
	}
	if !l.Met && !health.LoggingIn {
		l.awaitFirst()
	}
	l.boundOutage()
	if l.GiveUpAfter > 0 && l.stuck(idle) {
		l.turn.Halt(turn.Unfinished(fmt.Errorf("gave up after %s without progress on the %s: %w",
			l.GiveUpAfter, l.Side, cmp.Or(l.Cause, errors.New("no answer")))))
	}
}

func (l *Link) stuck(idle bool) bool {
	switch {
	case l.state != ready:
		l.stuckSince = cmp.Or(l.stuckSince, l.turn.Now)
		return l.turn.Reached(l.stuckSince.Add(l.GiveUpAfter))
	case l.Silence() >= l.GiveUpAfter:
		l.Trouble(cmp.Or(l.Health.Broken, fmt.Errorf("no answer for %s", l.Silence().Round(time.Millisecond))))
		return true
	case idle || l.turn.Now.Sub(l.Since) >= l.GiveUpAfter:
		l.Excuse() // a link that has stayed up is not the trouble
	}
	return false
}

// Connected starts a generation, and reports whether it is still wanted. Check comes next.
func (l *Link) Connected(info *transport.Info) bool {
	if l.state != connecting {
		return false
	}
	if l.Health.LoggingIn {
		l.began = l.turn.Now // its witnesses get the time that the login took
	}
	l.state, l.Info, l.fruitful, l.refusals, l.falseStarts = checking, *info, false, refusals{}, 0
	return true
}

func (l *Link) accept() {
	if l.Met && l.interrupted {
		l.totals.Reconnects++
		l.turn.Note("reconnected", l.Side.String(), fmt.Sprintf("reconnected after %s", l.turn.Now.Sub(l.Since).Round(time.Millisecond)))
	}
	l.state, l.Met, l.interrupted, l.Since = ready, true, false, l.turn.Now
}

// Drop ends the generation by a transport.Drop or Release, which SendDrop submits.
func (l *Link) Drop(kind transport.Kind, cause error) {
	if l.state == connecting || l.state == checking || l.state == ready {
		l.leaveReady()
		l.state, l.dropKind, l.dropCause = dropping, kind, cause
		l.turn.Again()
	}
}

// SendDrop submits what Drop asked for, unless the link has been lost since.
func (l *Link) SendDrop() {
	if l.state == dropping {
		l.state = closing
		l.turn.Ops = append(l.turn.Ops, transport.Op{Kind: l.dropKind, Side: l.Side})
	}
}

func (l *Link) leaveReady() {
	if l.state != ready {
		return
	}
	lived := l.turn.Now.Sub(l.Since)
	l.Life, l.Since = max((cmp.Or(l.Life, lived)+lived)/2, 1), l.turn.Now
	if lived > time.Second {
		l.attempts = 0
	}
	if !l.fruitful && l.Outstanding > 0 {
		l.Setbacks, l.carried = min(l.Setbacks+1, maxSetbacks), 0
	}
}

// Lost ends a generation, or an attempt to start one, and reports whether the
// server has broken the protocol.
func (l *Link) Lost(cause error) (violated bool) {
	if violated = errors.Is(cause, transport.ErrProtocol); violated {
		l.violations++
	} else {
		cause = cmp.Or(l.dropCause, cause)
	}
	if l.state == ready { // it broke by itself, which is waited for in the usual way
		l.outage = outage{}
	}
	l.countStart(cause)
	l.leaveReady()
	l.state, l.dropCause, l.silence = down, nil, silence{extra: l.extra}
	if !l.Needed {
		return false
	}
	if !l.interrupted && (l.Met || l.ConnectWithin == 0) {
		l.turn.Note("link-lost", l.Side.String(), cause.Error())
	}
	l.interrupted = true
	l.Trouble(cause)
	l.backOff(cause)
	return violated
}

func (l *Link) backOff(cause error) {
	hopeless := errors.Is(cause, transport.ErrUnusable) || errors.Is(cause, transport.ErrBusy) ||
		!l.Met && (errors.Is(cause, transport.ErrRejected) || l.violations >= maxViolations)
	switch {
	case l.Optional, l.awaitsVolume(cause):
	case l.neverStarts(cause):
		l.abandonHelper(cause)
	case hopeless:
		l.unreachable()
	case l.violations >= maxViolations:
		l.turn.Halt(turn.Unfinished(fmt.Errorf("the %s keeps breaking the NBD protocol: %w", l.Side, cause)))
	}
	pause := min(firstBackoff<<min(l.attempts, 10), maxBackoff)
	if l.outage.generations > 0 {
		pause = max(pause, min(firstOutagePause<<min(l.outage.generations-1, 10), maxOutagePause))
	}
	if !l.Met && l.ConnectWithin > 0 {
		pause = min(pause, l.ConnectWithin/16)
	}
	l.attempts++
	l.retryAt = l.turn.Now.Add(pause/2 + time.Duration(l.random.Int64N(int64(pause/2)+1)))
}

// stallAfter is the silence from which a link is shown as stalled.
const stallAfter = 5 * time.Second

// Condition is the link's state in the words of scheduler.SideProgress, with its
// start and, if the side is waited for, the reason.
func (l *Link) Condition() (state string, since time.Time, reason string) {
	if reason = "no answer"; l.state != ready && l.interrupted && l.Cause != nil {
		reason = l.Cause.Error()
	} else if l.Health.Opening {
		reason = "it has yet to open its disk"
	}
	switch silence := l.Silence(); {
	case !l.Needed:
		return "unused", l.Since, ""
	case l.state == ready && l.Health.Broken != nil:
		return "reconnecting", l.brokenAt, l.Health.Broken.Error()
	case l.state == ready && silence > min(l.Timeout/2, stallAfter):
		return "stalled", l.turn.Now.Add(-silence), reason
	case l.state == ready:
		return "connected", l.Since, ""
	case l.Met:
		return "reconnecting", l.Since, reason
	}
	return "connecting", l.Since, reason
}
