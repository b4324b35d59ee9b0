package transport

import (
	"errors"
	"fmt"
	"runtime"
	"time"
)

// Config describes an engine.
type Config struct {
	Endpoints [2]Endpoint // by Side
	// Dir is the working folder of subprocesses; empty means this process's.
	Dir string
	// Engine is "auto" (or empty), "uring" or "portable". TLS and streams are
	// portable whatever it says.
	Engine string
	// Connections is the number wanted to each server that allows several, at
	// most MaxConnections. Zero chooses by the link's round trip.
	Connections int
	BufferBytes int
	// ConnectTimeout is the silence allowed in one dial and handshake; zero is
	// no limit. It doubles after each attempt that ran into it, so that an
	// honestly slow handshake completes.
	ConnectTimeout time.Duration
	// Bitmap names the source's dirty bitmap, for Dirty.
	Bitmap string
	// ReadOnlyDestination opens a destination file or device for reading only.
	ReadOnlyDestination bool
	// SharedDestination says that other processes write other ranges of it.
	SharedDestination bool
}

// MaxConnections bounds Config.Connections.
const MaxConnections = 64

// The values of Config.Engine and Info.Engine.
const (
	engineAuto     = "auto"
	engineRing     = "uring"
	enginePortable = "portable"
)

const (
	// tickInterval is the longest sleep while a server owes a reply.
	tickInterval = 100 * time.Millisecond
	// clockSlack is the most that the engine's clock counts of time that it did
	// not mean to spend asleep.
	clockSlack = 50 * time.Millisecond
)

// engine is the loop that both kinds of I/O report to: the ring by CQEs, and
// goroutines through the mailbox.
type engine struct {
	config  Config
	buffers arena
	ring    *ring // nil where only goroutines do I/O
	mail    *mailbox
	sides   [2]side
	spawns  spawnCounter
	closed  bool

	queue   []Op // submitted, and not yet started
	out     []Completion
	urgent  bool     // out holds more than hints
	extents []Extent // backs the Extents in out

	// clock is the time for which the engine has been listening. It all but
	// stands still while the caller is away or the process is stopped, so that
	// neither is blamed on a server.
	clock    time.Duration
	lastTick time.Time
}

// New returns an engine, and locks the calling goroutine to its thread until
// Close. No endpoint is touched before its Connect.
func New(config Config) (Engine, error) {
	switch {
	case config.Engine != "" && config.Engine != engineAuto && config.Engine != engineRing && config.Engine != enginePortable:
		return nil, fmt.Errorf("there is no engine %q: choose auto, uring or portable", config.Engine)
	case config.Connections < 0 || config.Connections > MaxConnections:
		return nil, fmt.Errorf("the number of connections must be between 1 and %d", MaxConnections)
	}
	e := &engine{config: config, mail: newMailbox(), lastTick: time.Now()}
	for i := range e.sides {
		e.sides[i] = side{name: Side(i), endpoint: config.Endpoints[i], patience: config.ConnectTimeout}
	}
	var err error
	if e.buffers, err = newArena(config.BufferBytes); err != nil {
		return nil, err
	}
	runtime.LockOSThread()
	if config.Engine != enginePortable {
		if e.ring, err = newRing(); err != nil && config.Engine == engineRing {
			return nil, errors.Join(fmt.Errorf("%w; the portable engine works without it", err), e.Close())
		}
	}
	return e, nil
}

func (e *engine) Buffers() []byte { return e.buffers.aligned }

func (e *engine) Submit(ops []Op) { e.queue = append(e.queue, ops...) }

func (e *engine) Wake() { e.mail.wake() }

func (e *engine) Health(side Side) Health {
	if b := e.sides[side].live(); b != nil {
		return b.health()
	}
	return Health{}
}

func (e *engine) Wait(dst []Completion, timeout time.Duration) []Completion {
	e.out, e.urgent, e.extents = dst, false, e.extents[:0]
	began := e.tick(0)
	for i := range e.queue {
		e.start(&e.queue[i])
	}
	clear(e.queue)
	e.queue = e.queue[:0]

	for left := max(timeout, 0); ; {
		nap := left
		if e.push() {
			nap = min(nap, tickInterval)
		}
		if e.urgent {
			nap = 0
		}
		e.sleep(nap)
		left = timeout - e.tick(nap).Sub(began)
		if woken := e.reap(); woken || e.urgent || left <= 0 {
			break
		}
	}
	dst, e.out = e.out, nil
	return dst
}

// tick advances the clock, after a sleep that was to last at most nap.
func (e *engine) tick(nap time.Duration) time.Time {
	now := time.Now()
	e.clock += min(now.Sub(e.lastTick)-nap, clockSlack) + nap
	e.lastTick = now
	return now
}

// push hands queued work to the kernel, and reports whether a server owes a reply.
func (e *engine) push() (owed bool) {
	for i := range e.sides {
		if b := e.sides[i].live(); b != nil && b.push() {
			owed = true
		}
	}
	return owed
}

func (e *engine) sleep(nap time.Duration) {
	if e.ring == nil || e.ring.idle() {
		e.mail.sleep(nap)
		return
	}
	if nap > 0 && !e.mail.divert(e.ring.bell) {
		nap = 0
	}
	e.ring.submitAndWait(nap)
}

// reap finishes every call that has returned, and reports whether Wake was called.
func (e *engine) reap() bool {
	calls, woken := e.mail.collect()
	if e.ring != nil {
		e.ring.reap()
	}
	for _, c := range calls {
		c.finish()
	}
	return woken
}

func (e *engine) emit(c Completion) {
	e.out = append(e.out, c)
	// A hint alone is not worth a turn of the caller's loop.
	e.urgent = e.urgent || c.Event != Sent
}

func (e *engine) Close() error {
	if e.closed {
		return nil
	}
	e.closed, e.queue = true, nil
	for i := range e.sides {
		if g := e.sides[i].current; g != nil {
			g.leave(errReleased)
		}
	}
	for e.sides[Source].current != nil || e.sides[Destination].current != nil {
		e.Wait(nil, time.Minute)
	}
	if e.ring != nil {
		e.ring.close()
	}
	e.buffers.free()
	runtime.UnlockOSThread()
	return errors.Join(e.sides[Source].unclean, e.sides[Destination].unclean)
}
