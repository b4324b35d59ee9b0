package scheduler

import (
	"fmt"
	"math/rand/v2"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/clients"
	"nbdcpy/scheduler/internal/extents"
	"nbdcpy/scheduler/internal/flow"
	"nbdcpy/scheduler/internal/ledger"
	"nbdcpy/scheduler/internal/link"
	"nbdcpy/scheduler/internal/salvage"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

const (
	source      = transport.Source
	destination = transport.Destination
)

// machine runs plans one after another, on links that outlast them. It only
// passes work between its parts. A block's way through it is start.go, read.go,
// the plan's policy in modes.go, write.go and flush.go. Between two steps it waits
// for its slot's requests: operations.go issues them, and advanceAll follows the last answer.
type machine struct {
	tuning   Tuning
	memory   []byte
	random   *rand.Rand // seeded, for jitter and probes
	turn     turn.Turn
	table    table.Table
	cap      flow.Cap
	sides    [2]side
	src, dst *side
	// nextListed is journal.Store.NextListed, once there is a journal.
	nextListed func(journal.List, int64) (journal.Span, error)
	// admits is Config.Admit.
	admits func(transport.Side, transport.Info) error

	work
}

// work is what starts afresh with each plan.
type work struct {
	plan    Plan
	policy  policy
	ledger  *ledger.Ledger
	job     *journal.Job // the ledger's
	clients clients.Clients
	gauges  gauges
	listing
	hashing

	adopting      bool   // what the destination shows of an untouched block is durable
	looking       bool   // plan.Spots have been asked for
	kept          int    // blocks that were not read, and gave a witness
	setUpOps      int    // of plan.Chores, that are done
	writes        uint64 // that have succeeded
	differs       bool   // a block has been found not to be sound
	sawZeroes     bool   // in data that was read
	sawHead       bool   // the source's first block has been read
	streamEnded   bool   // the source is a stream, and has ended
	sourceChanged bool   // the source is a file, and that has been reported
	unreadable    error  // the last reason why a block was set aside
	done          bool
	result        error
}

// input is all that the machine learns in one turn.
type input struct {
	now         time.Time
	completions []transport.Completion
	health      [2]transport.Health
	synced      uint64 // of the plan's events
	requests    []*clients.Request
	rate        int64
	stop        bool
}

func newMachine(tuning Tuning, memory []byte, seed uint64) *machine {
	m := &machine{tuning: tuning, memory: memory, random: rand.New(rand.NewPCG(seed, 0))}
	for i := range m.sides {
		s := &m.sides[i]
		s.Link, s.queue = link.New(transport.Side(i), &m.turn, m.random), &m.table.Queues[i]
		s.flow = flow.New(&m.turn, &s.Link, flow.Settings{Requests: tuning.Requests, RequestSize: tuning.RequestSize, Checkpoint: tuning.Checkpoint})
	}
	m.src, m.dst = &m.sides[source], &m.sides[destination]
	return m
}

// begin starts a plan. The machine takes over state. nextSum is journal.Store.NextSum.
func (m *machine) begin(now time.Time, plan Plan, state *journal.State, nextSum func(int64) (int64, journal.Sum, error)) {
	m.turn = turn.Turn{Now: now, Events: m.turn.Events[:0], Ops: m.turn.Ops[:0]}
	m.cancel(table.Forget, func(*table.Slot) bool { return true })
	m.work = work{plan: plan, job: &state.Job, gauges: gauges{began: now, sampled: now}}
	m.openLists(&state.Course)
	m.policy = m.policyFor(&plan, m.job)
	p := &m.policy
	m.ledger = ledger.New(&m.turn, ledger.Config{
		State: state, NextSum: nextSum, Blocks: plan.Blocks, Writes: p.writes, Clients: p.serves, ResultsEvery: m.tuning.Checkpoint,
		Hold: plan.Hold, LateFor: m.tuning.Timeout, InheritedFor: min(m.tuning.Timeout, LateWriteGrace),
		Followers: []ledger.Follower{&m.src.extents, &m.dst.extents},
	})
	m.gauges.plannedBytes, m.gauges.earlierBytes = m.ledger.LeftBytes, max(state.Summary.ReadBytes, state.Summary.WrittenBytes)
	m.clients.Config = clients.Config{
		Turn: &m.turn, Ledger: m.ledger, Table: &m.table, Destination: &m.dst.Link, SourceMap: m.src.lookup, QueueBytes: m.tuning.WriteQueueBytes,
	}
	for i := range m.sides {
		s := &m.sides[i]
		s.Begin(link.Terms{
			Needed: plan.Sides[i] != Unused, Optional: p.serves && s == m.src, // clients keep their export without it
			ConnectWithin: plan.ConnectWithin, GiveUpAfter: m.tuning.GiveUpAfter, Timeout: m.tuning.Timeout, Forever: m.tuning.Forever,
		}, &m.ledger.Totals.Links[i])
		s.extents, s.query, s.flow.Gentle, s.flow.BlockSize = extents.New(m.job, plan.Blocks.Clone()), p.queries[i], p.serves, 0
		s.salvage = salvage.Salvage{Config: salvage.Config{
			Turn: &m.turn, Table: &m.table, Link: &s.Link, Job: m.job, Random: m.random, Retries: m.tuning.Retries,
		}}
		if p.start != nil {
			m.table.Carve(m.memory, int(m.job.BlockSize))
			s.flow.BlockSize = m.job.BlockSize
		}
		if s.Needed && (s.Checking() || s.Ready() && (plan.Recheck || s.passed < min(plan.Sides[i], ByWitnesses))) {
			m.checkIdentity(s)
		}
	}
	m.beginLists()
	m.beginHash()
	m.beginRescue()
}

// step runs one turn, and leaves its output in m.turn.
func (m *machine) step(in *input) {
	m.gauges.sample(m.turn.Now, in.now, m.heldBy())
	m.turn.Begin(in.now, in.synced)
	m.cap.Fill(in.now, in.rate)
	if m.plan.Within > 0 && m.turn.Reached(m.gauges.began.Add(m.plan.Within)) {
		m.turn.Halt(Classify(ErrUnreachable, fmt.Errorf("there is no answer within %s", m.plan.Within)))
	} else if in.stop {
		m.turn.Halt(ErrStopped)
	}
	for i := range in.completions {
		m.complete(&in.completions[i])
	}
	m.tend(m.src, in.health[source])
	m.tend(m.dst, in.health[destination])
	m.watchSource()
	if m.policy.serves {
		m.serve(in.requests)
	}
	if m.turn.Halting == nil {
		m.setUp()
		m.scan(m.src)
		m.scan(m.dst)
	}
	m.hash()
	m.admit(m.dst)
	m.admit(m.src)
	if m.turn.Halting == nil && !m.plan.Lazy && !m.owesFlush() {
		m.start()
	}
	m.flush()
	m.issue(m.src)
	m.issue(m.dst)
	m.conclude()
	m.recordHash()
}

func (m *machine) complete(c *transport.Completion) {
	switch side := &m.sides[c.Side]; c.Event {
	case transport.Connected:
		if side.Connected(c.Info) {
			side.flow.Connected()
			m.welcome(side)
		}
	case transport.Lost:
		side.see(c)
		m.lost(side, c.Err)
	case transport.Sent:
		m.transition(m.table.Outstanding(c.Tag), journal.Reading, journal.Confirming)
	case transport.Done:
		m.answered(side, c)
	}
	m.advanceAll()
}

// advanceAll moves on the slots whose requests have all ended.
func (m *machine) advanceAll() {
	for s := m.table.Finished(); s != nil; s = m.table.Finished() {
		side := &m.sides[s.Side]
		switch {
		case s.Fate == table.Forget:
			m.table.Close(s)
		case s.Task == table.ClientWrite && s.Phase == table.Padding && s.Fate == table.Proceed:
			m.write(s)
		case !s.HoldsBlocks():
			m.ended(side, s)
			m.table.Close(s)
		case s.Fate == table.Proceed:
			m.advance(s)
		case s.Fate == table.Rewrite && s.Task == table.Block:
			s.Fate, s.Replay = table.Proceed, true
			m.awaitWrite(s)
		case s.Postponed:
			m.src.salvage.Failed(s.Blocks.Start)
			m.table.Close(s)
		default:
			m.giveBack(s)
		}
	}
}

// advance takes a slot to its next phase.
func (m *machine) advance(s *table.Slot) {
	if s.Summing != nil {
		m.summed(s)
		return
	}
	switch s.Phase {
	case table.ReadingBack:
		if s.Diff.Holds = table.HoldsOld; m.plan.UsedOnly {
			m.discount(s)
		}
		m.readBack(s, block.Sum(s.At(s.Bytes)))
	case table.Reading:
		m.filled(s)
	case table.Padding:
		m.padded(s)
	case table.Comparing:
		m.compared(s)
	case table.Clearing:
		m.write(s)
	default:
		m.written(s)
	}
}

// ended reports a slot without blocks, done or cancelled, to the part that wanted it.
func (m *machine) ended(side *side, s *table.Slot) {
	switch done := s.Fate == table.Proceed; {
	case s.Task == table.ClientRead:
		m.clients.EndRead(s)
	case s.Task == table.ClientWrite:
		m.clients.EndWrite(s)
	case s.Task == table.Query:
		side.extents.EndQuery(s.Blocks)
	case s.Task == table.Stat:
		side.EndStat(done)
	case !done:
	case s.Task == table.Flush:
		m.flushed(s.Err)
	case s.Task == table.Witness:
		if side == m.src {
			m.used.Blank(&s.Buffer, s.Bytes)
		}
		side.Witnessed(s.Witness, s.Memory, s.Err, side == m.dst && m.ledger.Damaged(m.job.BlockAt(s.Bytes.Start)))
	case s.Task == table.Spot:
		m.spotted(s)
	case s.Task == table.Probe:
		side.salvage.Probed(s.Err)
	case s.Task == table.Setup:
		m.setUpOps++
	}
}

// cancel gives a fate to the slots that match. Each meets it once the engine has
// given back its requests.
func (m *machine) cancel(fate table.Fate, match func(*table.Slot) bool) {
	m.table.Cancel(fate, match)
	m.advanceAll()
}

// giveBack closes a slot, and returns its blocks to the plan.
func (m *machine) giveBack(s *table.Slot) {
	m.ledger.Return(s.Blocks)
	m.table.Close(s)
}

func (m *machine) allReady() bool {
	return (!m.src.Needed || m.src.Ready()) && (!m.dst.Needed || m.dst.Ready())
}
