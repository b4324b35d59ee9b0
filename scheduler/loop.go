package scheduler

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/clients"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

// Config is what a Loop runs on.
type Config struct {
	Engine transport.Engine
	Tuning Tuning
	// Noted, if set, hears each line of history, on the loop's goroutine.
	Noted func(journal.Note)
	// Admit, if set, sees each new generation of a side before that carries any request.
	// Its error ends the plan. The plan's own Scrutiny follows.
	Admit func(transport.Side, transport.Info) error
	Now   func() time.Time
	// Spawn runs a function beside the loop.
	Spawn func(func())
}

// Loop drives the machine. Run, Append, Attach, Info and Dismiss belong to the
// engine's goroutine; the other methods may be called from any.
type Loop struct {
	config  Config
	machine *machine
	store   *journal.Store // nil until there is a job
	// appended counts all events, of which the present plan found earlier.
	appended, earlier uint64
	// A plan that fails leaves operations behind, so it is the last, unless it has only failed to reach a side.
	failed  error
	in      input
	shownAt time.Time

	// wantSync is set while the machine waits for events that no sync covers yet.
	wantSync bool

	mu       sync.Mutex
	requests []*clients.Request
	rate     int64
	stop     bool
	closed   bool
	syncing  bool
	synced   uint64
	syncErr  error
	state    *journal.State // as of synced
	progress Progress
	checking bool // progress has its own bytes
}

// showEvery is how often Progress is brought up to date.
const showEvery = 20 * time.Millisecond

// NewLoop returns a loop whose sides are not connected yet.
func NewLoop(config Config) *Loop {
	seed := uint64(config.Now().UnixNano())
	l := &Loop{config: config, machine: newMachine(config.Tuning, config.Engine.Buffers(), seed), rate: config.Tuning.Rate}
	l.machine.admits = config.Admit
	l.progress = Progress{Remaining: -1, Sides: [2]SideProgress{{State: "connecting"}, {State: "connecting"}}}
	return l
}

// Attach gives the loop a journal. Until then, plans record nothing.
func (l *Loop) Attach(store *journal.Store) {
	l.store, l.machine.nextListed = store, store.NextListed
	if state := store.State(); state.Job.Pass > 0 {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.state, l.progress.Summary = state, state.Summary
	}
}

// Info describes a side's latest generation, with the last Stamp and Sight that it has given.
func (l *Loop) Info(side transport.Side) transport.Info { return l.machine.sides[side].Info }

// Run carries out a plan, and returns once its result is durable.
func (l *Loop) Run(plan Plan) error {
	stopped := errors.Is(l.failed, ErrStopped) && !errors.Is(l.failed, ErrUnfinished)
	if l.failed != nil && (plan.Within == 0 || !stopped && !plan.Parts) {
		return l.failed
	}
	if l.store == nil {
		l.machine.begin(l.config.Now(), plan, &journal.State{}, nil)
	} else {
		l.machine.begin(l.config.Now(), plan, l.store.State(), l.store.NextSum)
	}
	l.earlier, l.in.completions, l.shownAt = l.appended, l.in.completions[:0], time.Time{}
	for m := l.machine; ; {
		if err := l.turn(); err != nil || m.done {
			if err = cmp.Or(err, m.result); plan.Mode != Prepare || !errors.Is(err, ErrUnreachable) {
				l.failed = cmp.Or(err, l.failed)
			}
			return err
		}
		l.in.completions = l.config.Engine.Wait(l.in.completions[:0], max(m.turn.Wake.Sub(l.in.now), 0))
	}
}

// turn steps the machine, appends its events, and only then submits its operations.
func (l *Loop) turn() error {
	m, in, engine := l.machine, &l.in, l.config.Engine
	in.now = l.config.Now()
	in.health = [2]transport.Health{engine.Health(source), engine.Health(destination)}
	clear(in.requests)
	l.mu.Lock()
	in.synced, in.rate, in.stop = max(l.synced, l.earlier)-l.earlier, l.rate, l.stop && l.failed == nil
	if in.requests = in.requests[:0]; m.policy.serves {
		in.requests, l.requests = l.requests, in.requests
	}
	err := l.syncErr
	l.mu.Unlock()

	m.step(in)
	out := &m.turn
	defer out.Clear()
	if err == nil {
		err = l.append(out.Events)
	}
	l.wantSync = l.wantSync || out.Sync
	if err == nil && (m.done && l.wantSync || l.config.Tuning.SyncAlways && len(out.Events) > 0) {
		err = l.syncNow()
		out.Again()
	}
	if err == nil {
		l.syncSoon()
		engine.Submit(out.Ops)
	}
	m.clients.Answer()
	if m.done || in.now.Sub(l.shownAt) >= showEvery {
		l.show()
	}
	return err
}

// Append records events between plans, durably.
func (l *Loop) Append(events ...journal.Event) error {
	if err := l.append(events); err != nil {
		return err
	}
	return l.syncNow()
}

func (l *Loop) append(events []journal.Event) error {
	for i := range events {
		if events[i].Kind == journal.Remark && l.config.Noted != nil {
			l.config.Noted(*events[i].Note)
		}
	}
	l.appended += uint64(len(events))
	if l.store == nil {
		return nil
	}
	return l.store.Append(events)
}

func (l *Loop) syncNow() error {
	l.wantSync = false
	if l.store == nil {
		return nil
	}
	return l.sync(l.store, l.appended, l.store.State())
}

// syncSoon starts a sync beside the loop. One runs at a time, and the next
// covers all that was appended meanwhile.
func (l *Loop) syncSoon() {
	if !l.wantSync || l.store == nil {
		return
	}
	l.mu.Lock()
	busy := l.syncing
	l.syncing = true
	l.mu.Unlock()
	if busy {
		return
	}
	l.wantSync = false
	store, count, state := l.store, l.appended, l.store.State()
	l.config.Spawn(func() {
		err := l.sync(store, count, state)
		l.change(func() { l.syncing, l.syncErr = false, err })
	})
}

func (l *Loop) sync(store *journal.Store, count uint64, state *journal.State) error {
	if err := store.Sync(); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if count >= l.synced {
		l.synced, l.state = count, state
	}
	return nil
}

func (l *Loop) show() {
	progress := l.machine.progress()
	l.shownAt = l.in.now
	l.mu.Lock()
	defer l.mu.Unlock()
	l.progress, l.checking = progress, l.machine.inspects()
}

// change makes a change that the loop must see without delay.
func (l *Loop) change(apply func()) {
	l.mu.Lock()
	apply()
	l.mu.Unlock()
	l.config.Engine.Wake()
}

// Stop makes the present plan, and any later one, end with ErrStopped.
func (l *Loop) Stop() { l.change(func() { l.stop = true }) }

// SetRate changes Tuning.Rate.
func (l *Loop) SetRate(bytesPerSecond int64) { l.change(func() { l.rate = bytesPerSecond }) }

// Submit hands a request to the plan that serves clients.
func (l *Loop) Submit(r *Request) {
	l.mu.Lock()
	closed, first := l.closed, len(l.requests) == 0
	if !closed {
		l.requests = append(l.requests, r.internal())
	}
	l.mu.Unlock()
	if closed {
		r.Err = clients.ErrShutdown
		r.Done(r)
	} else if first {
		l.config.Engine.Wake()
	}
}

// Dismiss fails every request that is left, and all later ones. It drops the
// destination if that still holds a client's buffer.
func (l *Loop) Dismiss() {
	l.mu.Lock()
	left := l.requests
	l.requests, l.closed = nil, true
	l.mu.Unlock()
	m := l.machine
	if m.table.Count(table.ClientRead) > 0 && m.dst.Outstanding > 0 {
		l.failed = Classify(ErrUnreachable, errors.New("the destination does not answer"))
		l.config.Engine.Submit([]transport.Op{{Kind: transport.Drop, Side: destination}})
		lost := func(c transport.Completion) bool { return c.Event == transport.Lost && c.Side == destination }
		for !slices.ContainsFunc(l.config.Engine.Wait(nil, turn.Idle), lost) {
		}
	}
	m.clients.Dismiss(left)
}

// State returns the job as far as the journal has synced it, or nil if there is
// none yet. The caller must not change it.
func (l *Loop) State() *journal.State {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.state
}

// Progress returns how the present plan is doing.
func (l *Loop) Progress() Progress {
	l.mu.Lock()
	defer l.mu.Unlock()
	p := l.progress
	if p.Rate = l.rate; l.state != nil && !l.checking {
		p.DoneBytes = l.state.ConfirmedBytes()
		if p.TotalBytes = l.state.Job.Length; l.state.Job.Unbounded {
			p.TotalBytes = 0
		}
	}
	return p
}
