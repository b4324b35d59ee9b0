package scheduler

import (
	"errors"
	"math"
	"math/rand/v2"
	"syscall"
	"time"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// input is all that the machine learns in one turn.
type input struct {
	now         time.Time
	completions []transport.Completion
	health      [2]transport.Health
	synced      uint64 // events that are durable, counted from the machine's first
	requests    []*Request
	rate        int64
	stop        bool
}

// output is all that it does. The events must be appended before the ops are
// submitted; whatever needs them durable as well waits inside the machine.
type output struct {
	events  []journal.Event
	ops     []transport.Op
	replies []*Request
	sync    bool      // the machine waits for these events to be durable
	wake    time.Time // the next turn is due then at the latest
	done    bool
	err     error
}

// nextSum is journal.Store.NextSum.
type nextSum func(from int64) (int64, journal.Sum, error)

// machine runs plans one after another, on links that outlast them.
type machine struct {
	tuning Tuning
	random *rand.Rand // seeded, for jitter and probes
	table  table
	links  [2]link
	src    *link
	dst    *link
	meter  meter

	now             time.Time
	out             output
	emitted, synced uint64

	work
}

// work is the part of the machine that starts afresh with each plan.
type work struct {
	plan    Plan
	state   *journal.State
	job     *journal.Job // in state
	nextSum nextSum
	summary journal.Summary
	began   time.Time
	// firstGate holds all writes until the journal says that some may be in flight.
	firstGate uint64

	todo       journal.RangeMap[bool] // blocks that no slot has taken
	parked     journal.RangeMap[bool] // blocks left unfinished by unreadable bytes
	unreadable error                  // the last cause of that
	wanted     map[int64]journal.Sum  // Repair: checksums that a claim has retired
	sawZeroes  bool                   // in data that was read
	offload    bool
	changeSeen bool // in the source file
	streamEnd  bool // a source that is a stream has ended
	chore      int  // the next one

	claims     claims
	checkpoint checkpoint
	clients    clients
	holds      []hold
	// settlesAt is when the last write that was left in flight, by this process
	// or an earlier one, can no longer land.
	settlesAt time.Time
	gauges    gauges
	// lastRead are witnesses of the source that may not be confirmed yet.
	lastRead [4]journal.Witness

	halting  error
	deadline time.Time // of the halt
	noWrites bool      // the destination has failed for good
}

// idleWake bounds the time between turns, so that stalls and progress are seen.
const idleWake = 100 * time.Millisecond

var allBlocks = journal.Span{End: math.MaxInt64}

func one(block int64) journal.Span { return journal.Span{Start: block, End: block + 1} }

func newMachine(tuning Tuning, buffers []byte, seed uint64) *machine {
	m := &machine{tuning: tuning, random: rand.New(rand.NewPCG(seed, 0))}
	m.table.arena = buffers
	m.src, m.dst = &m.links[transport.Source], &m.links[transport.Destination]
	m.dst.side = transport.Destination
	return m
}

// begin starts a plan. The machine takes over state.
func (m *machine) begin(now time.Time, plan Plan, state *journal.State, sums nextSum) {
	m.now = now
	m.cancel(forget, func(*slot) bool { return true })
	m.work = work{
		plan: plan, state: state, job: &state.Job, nextSum: sums, began: now,
		summary: state.Summary, todo: plan.Blocks.Clone(), wanted: map[int64]journal.Sum{},
	}
	m.checkpoint.ended, m.checkpoint.tallied = now, now
	m.gauges.sampled = now
	for blocks := range plan.Blocks.All() {
		m.gauges.leftBytes += m.job.Bytes(blocks).Len()
	}
	if plan.Mode != Prepare {
		m.table.carve(m.job.BlockSize)
		m.offload = m.canOffload()
	}
	for i := range m.links {
		m.enlist(&m.links[i])
	}
	if plan.Mode.writes() {
		if m.summary.Unsettled {
			m.settlesAt = now.Add(min(m.tuning.Timeout, LateWriteGrace))
		}
		m.summary.Error, m.summary.Unsettled = "", true
		m.tally()
		m.firstGate = m.gate()
	}
}

// step runs one turn. The output is valid until reset.
func (m *machine) step(in *input) *output {
	m.gauge(in.now)
	m.now, m.synced = in.now, in.synced
	m.out.wake = m.now.Add(idleWake)
	m.meter.fill(m.now, in.rate)
	m.checkpoint.justConfirmed = false
	if in.stop {
		m.halt(ErrStopped)
	}

	for i := range in.completions {
		m.complete(&in.completions[i])
	}
	for i := range m.links {
		m.tend(&m.links[i], in.health[i])
	}
	m.watchSource()
	m.serveClients(in.requests)
	if m.halting == nil {
		m.runChores()
		m.scan(m.src)
		m.scan(m.dst)
	}
	m.admit(m.dst)
	m.admit(m.src)
	if m.halting == nil {
		m.claimAhead()
		m.startWork()
	}
	m.advanceCheckpoint()
	m.issue(m.src)
	m.issue(m.dst)
	m.conclude()
	return &m.out
}

// reset empties the output once the loop has acted on it.
func (o *output) reset() {
	clear(o.replies)
	*o = output{events: o.events[:0], ops: o.ops[:0], replies: o.replies[:0]}
}

func (m *machine) complete(c *transport.Completion) {
	l := &m.links[c.Side]
	switch c.Event {
	case transport.Connected:
		m.connected(l, c.Info)
	case transport.Lost:
		m.lost(l, c.Err)
	case transport.Sent:
		m.sent(m.table.byTag(c.Tag))
	case transport.Done:
		m.answered(l, m.table.byTag(c.Tag), c)
	}
}

// emit records an event, and folds it into the machine's own state.
func (m *machine) emit(e journal.Event) {
	m.out.events = append(m.out.events, e)
	m.emitted++
	if e.Kind != journal.Transition {
		m.state.Apply(&m.out.events[len(m.out.events)-1])
	}
}

// gate asks for a sync, and returns the value of m.synced that will cover all
// events so far.
func (m *machine) gate() uint64 {
	m.out.sync = true
	return m.emitted
}

// maxNoteBytes bounds a line of history, which may quote a server.
const maxNoteBytes = 1024

func (m *machine) note(topic, side, text string) {
	text = text[:min(len(text), maxNoteBytes)]
	m.emit(journal.Event{Kind: journal.Remark, Note: &journal.Note{Time: m.now, Topic: topic, Side: side, Text: text}})
	m.gate() // an outage has no checkpoint to carry it
}

// reached reports whether it is t yet, and asks for a turn at t if not.
func (m *machine) reached(t time.Time) bool {
	if !m.now.Before(t) {
		return true
	}
	if t.Before(m.out.wake) {
		m.out.wake = t
	}
	return false
}

// again asks for another turn at once.
func (m *machine) again() { m.out.wake = m.now }

// errnoOf returns the error number in an endpoint's answer.
func errnoOf(err error) syscall.Errno {
	if errno, ok := errors.AsType[syscall.Errno](err); ok && errno != 0 {
		return errno
	}
	return syscall.EIO
}
