package scheduler

import (
	"errors"
	"fmt"
	"time"

	"nbdcpy/transport"
)

type linkState uint8

const (
	down linkState = iota
	connecting
	checking // connected, but not yet known to be the job's disk
	ready
	dropping // the Drop waits for the end of the turn, whose completions may yet hold a Lost
	closing  // waiting for the Lost that answers our Drop
	banned   // connected to a disk that must not be used
)

// link is one side, across its generations.
type link struct {
	side   transport.Side
	state  linkState
	info   transport.Info
	needed bool
	met    bool      // it has been ready at least once
	since  time.Time // when it became ready, or stopped being so
	quiet  time.Duration
	// interrupted is set from a loss until the link is ready again.
	interrupted bool

	urgent, queue []*part // to be issued, in this order
	delayed       []*part // to be retried
	outstanding   int
	weight        int64   // of the outstanding parts
	waiting       []*slot // for room in the window, or leave to write
	window        window
	extents       extentMap
	identity      identity
	triage        triage
	patience      patience
	stamping      stamping
	checks        int // of its identity, so far

	retryAt    time.Time
	attempts   int
	violations int
	cause      error // of the last trouble
	dropKind   transport.Kind
	dropCause  error         // why we are closing it
	troubled   time.Time     // since when there has been trouble and no progress
	life       time.Duration // that recent generations had; 0 before the first loss
	fruitful   bool          // this generation has made progress
	// strain rises with each generation that achieves nothing. Under strain the
	// link carries one block at a time, in ever smaller requests.
	strain, relief int
	maxRequest     int64 // learnt from errors; 0 if the server's word holds
	maxZero        int64 // the same for zeroes
	zeroBlocks     int64 // in one request
	noZero         bool  // the server refuses what it advertised
}

const (
	firstBackoff  = 20 * time.Millisecond
	maxBackoff    = 2 * time.Second
	maxViolations = 5
	strained      = 2
	maxStrain     = 5
	// shortLife is the life below which a link is handled as flaky.
	shortLife = 10 * time.Second
)

func (l *link) partLists() [4]*[]*part {
	return [4]*[]*part{&l.urgent, &l.queue, &l.delayed, &l.triage.suspects}
}

func (l *link) flaky(now time.Time) bool {
	return l.life > 0 && max(l.life, now.Sub(l.since)) < shortLife
}

// progressed resets every budget that trouble uses up.
func (l *link) progressed() {
	l.fruitful, l.attempts, l.violations, l.troubled = true, 0, 0, time.Time{}
}

// carried notes a block that got through.
func (l *link) carried() {
	if l.relief++; l.strain > 0 && l.relief >= 4 {
		l.strain, l.relief = l.strain-1, 0
	}
}

// enlist readies a link for a new plan.
func (m *machine) enlist(l *link) {
	l.needed = m.plan.Sides[l.side] != Unused
	l.extents = extentMap{asking: l.extents.asking, unasked: m.todo.Clone(), depth: firstDepth, spanBlocks: firstSpan}
	l.triage, l.troubled, l.stamping = triage{}, time.Time{}, stamping{}
	if l.since.IsZero() {
		l.since = m.now
	}
	if l.needed && (l.state == checking || l.state == ready && m.plan.Recheck) {
		m.checkIdentity(l)
	}
}

// tend connects a link that is down, and watches one that is up.
func (m *machine) tend(l *link, health transport.Health) {
	l.quiet = health.Quiet
	if !l.needed {
		return
	}
	switch l.state {
	case down:
		if (m.halting == nil || m.draining()) && m.reached(l.retryAt) {
			l.state = connecting
			m.out.ops = append(m.out.ops, transport.Op{Kind: transport.Connect, Side: l.side})
		}
	case checking, ready:
		m.summary.Links[l.side].Engine = l.info.Engine
		m.summary.Links[l.side].Connections = int64(health.Connections)
		m.watch(l)
		m.retryDue(l)
	default:
	}
	if limit := m.plan.ConnectWithin; limit > 0 && !l.met && m.reached(m.began.Add(limit)) {
		m.unreachable(l)
	}
	m.considerGivingUp(l)
}

func (m *machine) unreachable(l *link) {
	cause := l.cause
	if cause == nil {
		cause = errors.New("no answer; a server that admits one client may already have one")
	}
	m.halt(Classify(ErrUnreachable, fmt.Errorf("the %s is not available: %w", l.side, cause)))
}

func (m *machine) considerGivingUp(l *link) {
	limit := m.tuning.GiveUpAfter
	switch {
	case limit == 0:
		return
	case l.state != ready && l.troubled.IsZero():
		l.troubled = m.now
	case l.state == ready && l.quiet >= limit:
		l.cause = fmt.Errorf("no byte has moved for %s", l.quiet.Round(time.Millisecond))
	case l.state == ready:
		// A link that has stayed up, or has nothing to do, is not the trouble.
		if m.now.Sub(l.since) >= limit || m.resting() {
			l.troubled = time.Time{}
		}
		return
	}
	if l.state == ready || m.reached(l.troubled.Add(limit)) {
		cause := l.cause
		if cause == nil {
			cause = errors.New("no answer")
		}
		m.halt(unfinished(fmt.Errorf("gave up after %s without progress on the %s: %w", limit, l.side, cause)))
	}
}

func (m *machine) connected(l *link, info *transport.Info) {
	if l.state != connecting {
		return
	}
	l.info, l.fruitful, l.noZero, l.maxRequest, l.maxZero = *info, false, false, 0, 0
	m.checkIdentity(l)
}

// accept puts a link to work.
func (m *machine) accept(l *link) {
	if l.met && l.interrupted {
		m.summary.Links[l.side].Reconnects++
		m.note("reconnected", l.side.String(), fmt.Sprintf("reconnected after %s", m.now.Sub(l.since).Round(time.Millisecond)))
	}
	l.state, l.met, l.interrupted, l.since = ready, true, false, m.now
}

// drop ends a link's generation.
func (m *machine) drop(l *link, kind transport.Kind, cause error) {
	if l.state != connecting && l.state != checking && l.state != ready {
		return
	}
	m.leaveReady(l)
	l.state, l.dropKind, l.dropCause = dropping, kind, cause
	m.again()
}

func (m *machine) leaveReady(l *link) {
	if l.state != ready {
		return
	}
	lived := m.now.Sub(l.since)
	if l.life == 0 {
		l.life = lived
	}
	l.life, l.since = max((l.life+lived)/2, 1), m.now
	if lived > time.Second {
		l.attempts = 0
	}
	if !l.fruitful && l.outstanding > 0 {
		l.strain, l.relief = min(l.strain+1, maxStrain), 0
	}
}

// lost ends a generation, or an attempt to start one.
func (m *machine) lost(l *link, cause error) {
	if l.dropCause != nil && !errors.Is(cause, transport.ErrProtocol) {
		cause = l.dropCause
	}
	m.leaveReady(l)
	l.state, l.dropCause = down, nil
	m.reclaim(l)
	if !l.needed {
		return
	}
	if errors.Is(cause, transport.ErrProtocol) {
		l.violations++
		m.distrust(l)
	}
	if l == m.dst {
		m.rewindDestination()
	}
	if !l.interrupted && (l.met || m.plan.ConnectWithin == 0) {
		m.note("link-lost", l.side.String(), cause.Error())
	}
	l.interrupted = true
	m.trouble(l, cause)
	m.backOff(l, cause)
}

func (m *machine) trouble(l *link, cause error) {
	l.cause, m.gauges.troubled = cause, l
}

func (m *machine) backOff(l *link, cause error) {
	hopeless := errors.Is(cause, transport.ErrUnusable) || errors.Is(cause, transport.ErrBusy) ||
		errors.Is(cause, transport.ErrRejected) && !l.met
	switch {
	case m.dispensable(l):
	case hopeless:
		m.unreachable(l)
	case l.violations >= maxViolations && !l.met:
		m.unreachable(l)
	case l.violations >= maxViolations:
		m.halt(unfinished(fmt.Errorf("the %s keeps breaking the NBD protocol: %w", l.side, cause)))
	}
	pause := min(firstBackoff<<min(l.attempts, 10), maxBackoff)
	if !l.met && m.plan.ConnectWithin > 0 {
		pause = min(pause, m.plan.ConnectWithin/16)
	}
	l.attempts++
	l.retryAt = m.now.Add(pause/2 + time.Duration(m.random.Int64N(int64(pause/2)+1)))
}

// dispensable reports whether the plan goes on however badly this side fails:
// clients keep their export without the source.
func (m *machine) dispensable(l *link) bool { return m.plan.Mode == Serve && l == m.src }
