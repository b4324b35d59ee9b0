package transport

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"runtime"
	"slices"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/export"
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
	// most MaxConnections. Zero leaves it to Spread.
	Connections int
	// Congestion names TCP's congestion control. Empty is BBR for a server that is
	// not near, where the kernel allows it.
	Congestion  string
	BufferBytes int
	// ConnectTimeout is the silence allowed in one dial and handshake; zero is
	// no limit. It doubles after each attempt that ran into it, so that an
	// honestly slow handshake completes.
	ConnectTimeout time.Duration
	// Bitmap names the source's dirty bitmap, for Dirty.
	Bitmap string
	// ImageOptions are qemu-img's options for a destination image that has to be created.
	ImageOptions string
	// Mode has the permission bits for a destination file or image that has to be created. Zero leaves them to the umask.
	Mode fs.FileMode
	// ReadOnlyDestination opens a destination file or device for reading only.
	ReadOnlyDestination bool
	// SharedDestination says that other processes write other ranges of it.
	SharedDestination bool
	// Reserved is a byte of a shared destination that is known to be this engine's, or
	// nil. An export is locked there, or whole if it is not shared, before it is dialled:
	// a server that admits one client would keep a second from ever learning that it is busy.
	Reserved *int64
	// StateDir keeps the locks on exports, and what this host remembers of the disks that
	// cannot carry it themselves. Without it there are neither.
	StateDir   string
	Unwrapping Unwrapping
	Remote     Remote
	// Budget may be shared with other engines. Nil is a new one.
	Budget *Budget
}

// MaxConnections, which is 64, bounds Config.Connections.
const MaxConnections = driver.MaxConnections

// engine turns the loop for two sides, and gathers what they report.
type engine struct {
	buffers arena
	loop    *driver.Loop
	sides   [2]driver.Side
	remotes [2]driver.Remote // nil for a local endpoint
	closed  bool

	queue   []Op // submitted, and not yet started
	out     []Completion
	urgent  bool     // out holds more than hints
	extents []Extent // backs the Extents in out
}

// New returns an engine, and locks the calling goroutine to its thread until
// Close. No endpoint is touched before its Connect.
func New(config Config) (Engine, error) {
	switch {
	case config.Engine != "" && config.Engine != "auto" && config.Engine != driver.EngineRing && config.Engine != driver.EnginePortable:
		return nil, fmt.Errorf("there is no engine %q: choose auto, uring or portable", config.Engine)
	case config.Connections < 0 || config.Connections > MaxConnections:
		return nil, fmt.Errorf("the number of connections must be between 1 and %d", MaxConnections)
	}
	if config.Congestion != "" {
		if err := export.CheckCongestion(config.Congestion); err != nil {
			return nil, err
		}
	}
	e := &engine{loop: driver.NewLoop()}
	spareStdin, budget, budgeted := !usesStdin(config.Endpoints), cmp.Or(config.Budget, new(Budget)), Budgeted(config.Endpoints)
	for i, endpoint := range config.Endpoints {
		e.sides[i] = driver.Side{
			Name: endpoint.String(), Other: &e.sides[1-i], Notice: config.Remote.Notice,
			Loop: e.loop, Open: opener(endpoint, config, spareStdin), Emit: func(c driver.Completion) { e.emit(Side(i), c) },
		}
		if budgeted[i] {
			e.sides[i].Pacer = budget.shared.NewPacer()
		}
		if e.remotes[i] = remoteFor(endpoint, Side(i), config, &e.sides[i]); e.remotes[i] != nil {
			e.sides[i].Open = e.remotes[i].Open
		}
	}
	source, destination := &e.sides[Source], &e.sides[Destination]
	source.Source, source.Bitmap, source.Unwrapping = true, config.Bitmap, config.Unwrapping.forDriver()
	destination.Writable, destination.Shared = !config.ReadOnlyDestination, config.SharedDestination
	destination.Reserved, destination.StateDir = config.Reserved, config.StateDir
	destination.ImageOptions, destination.Creation.Mode = config.ImageOptions, config.Mode
	var err error
	if e.buffers, err = newArena(config.BufferBytes); err != nil {
		return nil, err
	}
	runtime.LockOSThread()
	if config.Engine != driver.EnginePortable {
		if e.loop.Ring, err = driver.NewRing(); err != nil && config.Engine == driver.EngineRing {
			return nil, errors.Join(fmt.Errorf("%w; the portable engine works without it", err), e.Close())
		}
	}
	return e, nil
}

func (e *engine) Buffers() []byte { return e.buffers.aligned }

func (e *engine) Submit(ops []Op) { e.queue = append(e.queue, ops...) }

func (e *engine) Wake() { e.loop.Wake() }

// Live returns a side's driver, or nil. It is exported for the drivers' tests.
func (e *engine) Live(side Side) driver.Driver { return e.sides[side].Live() }

func (e *engine) Health(side Side) (h Health) {
	if d := e.Live(side); d != nil {
		h = Health(d.Health())
		e.describePace(side, d, &h)
	}
	h.Opening, h.LoggingIn = e.sides[side].Opening(), e.sides[side].Unpacking()
	if r := e.remotes[side]; r != nil {
		h.WireBytes, h.LoggingIn = r.WireBytes(), e.sides[side].Active() && e.Live(side) == nil
	}
	return h
}

func (e *engine) Wait(dst []Completion, timeout time.Duration) []Completion {
	e.out, e.urgent, e.extents = dst, false, e.extents[:0]
	began := e.loop.Tick(0)
	for i := range e.queue {
		e.sides[e.queue[i].Side].Start(driverOp(&e.queue[i]))
	}
	clear(e.queue)
	e.queue = e.queue[:0]

	for left := max(timeout, 0); ; {
		nap := left
		if e.push() {
			nap = min(nap, driver.TickInterval)
		}
		if e.urgent {
			nap = 0
		}
		e.loop.Sleep(nap)
		left = timeout - e.loop.Tick(nap).Sub(began)
		if woken := e.loop.Reap(); woken || e.urgent || left <= 0 {
			break
		}
	}
	dst, e.out = e.out, nil
	return dst
}

// push hands queued work to the kernel, and reports whether a server owes a reply.
func (e *engine) push() (owed bool) {
	for i := range e.sides {
		if d := e.sides[i].Live(); d != nil && d.Push() {
			owed = true
		}
	}
	return owed
}

func (e *engine) emit(side Side, c driver.Completion) {
	out := Completion{Event: Event(c.Event), Side: side, Tag: c.Tag, Err: c.Err, Short: c.Short, Info: publicInfo(c.Info), Stamp: (*Stamp)(c.Stamp), Sight: publicSight(c.Sight)}
	if len(c.Extents) > 0 {
		from := len(e.extents)
		for _, extent := range c.Extents {
			e.extents = append(e.extents, Extent(extent))
		}
		out.Extents = slices.Clip(e.extents[from:])
	}
	e.out = append(e.out, out)
	// A hint alone is not worth a turn of the caller's loop.
	e.urgent = e.urgent || out.Event != Sent
}

func (e *engine) Close() error {
	if e.closed {
		return nil
	}
	e.closed, e.queue = true, nil
	for i := range e.sides {
		if s := &e.sides[i]; s.Active() {
			s.Start(driver.Op{Kind: driver.Release})
		}
	}
	for e.sides[Source].Active() || e.sides[Destination].Active() {
		e.Wait(nil, time.Minute)
	}
	for i, r := range e.remotes {
		if r != nil {
			e.sides[i].Unclean = errors.Join(e.sides[i].Unclean, r.Leave())
		}
		e.sides[i].LetGo()
	}
	e.loop.Close()
	e.buffers.free()
	runtime.UnlockOSThread()
	return errors.Join(e.sides[Source].Unclean, e.sides[Destination].Unclean)
}
