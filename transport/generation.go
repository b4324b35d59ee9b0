package transport

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// side is what outlasts an endpoint's generations. While one is being opened or
// closed, the fields below current belong to the goroutine that does it.
type side struct {
	name     Side
	endpoint Endpoint
	current  *generation // nil between Lost and Connect

	patience     time.Duration // the silence allowed in the next handshake
	served       bool          // a handshake has succeeded
	locks        []span        // taken by Lock, and again by each Connect
	stream       streamPlace
	unclean      error // how a subprocess failed to shut down, or a file to close
	unfragmented bool  // reads are to carry DF, where the server offers it
}

// span is a range of bytes.
type span struct{ start, end int64 }

// live returns the side's backend between Connected and the first failure.
func (s *side) live() backend {
	if s.current == nil || s.current.cause != nil {
		return nil
	}
	return s.current.backend
}

// backend is an open endpoint. All methods but close run on the loop.
type backend interface {
	// start queues an op, and does not keep the pointer.
	start(op *Op)
	// push sets queued work going, and reports whether a server owes a reply.
	push() bool
	health() Health
	// interrupt makes the outstanding calls return soon. If released, an idle
	// backend may leave politely.
	interrupt(released bool)
	// close runs on a goroutine of its own once no call is outstanding. It
	// returns cause, with anything that it can add.
	close(cause error) error
}

// generation is one life of an endpoint, from Connect to Lost.
type generation struct {
	engine *engine
	side   *side
	// ctx ends with the generation.
	ctx    context.Context
	cancel context.CancelFunc

	backend backend // nil until Connected
	early   []Op    // submitted before Connected
	// pending counts outstanding calls. Lost waits for them, which is what
	// gives the caller its buffers back.
	pending  int
	cause    error     // why the generation is ending
	farewell *farewell // set if it is to end once the server has been told
}

// call is a piece of work that the ring or a goroutine does for a generation.
// It is reused, so that steady work allocates nothing.
type call struct {
	owner *generation
	n     int
	err   error
	work  func() // what a goroutine does
	done  func() // runs on the loop afterwards
}

func (c *call) finish() {
	g := c.owner
	c.done()
	g.unhold()
}

// run does the call's work on the present goroutine and reports to the loop.
func (c *call) run() {
	c.work()
	c.owner.engine.mail.post(c)
}

// serve runs calls until the channel is closed.
func serve(calls <-chan *call) {
	for c := range calls {
		c.run()
	}
}

// hand gives c to the goroutines that serve a channel, which must have room.
func (c *call) hand(to chan<- *call) {
	c.owner.pending++
	to <- c
}

// spawn runs work on a new goroutine, and then done on the loop.
func (g *generation) spawn(work, done func()) {
	g.pending++
	go (&call{owner: g, work: work, done: done}).run()
}

func (e *engine) start(op *Op) {
	s := &e.sides[op.Side]
	g := s.current
	ending := op.Kind == Drop || op.Kind == Release
	cause := errDropped
	if op.Kind == Release {
		cause = errReleased
	}
	switch {
	case op.Kind == Connect && g != nil:
		panic("transport: Connect before the side's Lost")
	case op.Kind == Connect:
		e.connect(s)
	case ending && g == nil:
		e.emit(Completion{Event: Lost, Side: s.name, Err: cause})
	case ending:
		g.leave(cause)
	case g == nil || g.ending():
		// The side's Lost stands for this op.
	case g.backend == nil:
		g.early = append(g.early, *op)
	default:
		g.backend.start(op)
	}
}

func (e *engine) connect(s *side) {
	g := &generation{engine: e, side: s}
	g.ctx, g.cancel = context.WithCancel(context.Background())
	s.current = g
	var (
		opened backend
		info   Info
		err    error
	)
	g.spawn(func() { opened, info, err = g.open() }, func() {
		if err != nil {
			g.end(err)
			return
		}
		g.backend = opened
		if g.cause != nil {
			opened.interrupt(false)
			return
		}
		e.emit(Completion{Event: Connected, Side: s.name, Info: &info})
		for i := range g.early {
			e.start(&g.early[i])
		}
		g.early = nil
	})
}

// open runs off the loop.
func (g *generation) open() (backend, Info, error) {
	endpoint := g.side.endpoint
	switch {
	case endpoint.form == formURI || endpoint.form == formCommand:
		return openExport(g)
	case endpoint.form == formNone:
		return nil, Info{}, markf(ErrUnusable, "no endpoint was given")
	case g.bitmap() != "":
		return nil, Info{}, markf(ErrUnusable, "%s has no dirty bitmaps: only an NBD server can offer one", endpoint)
	case endpoint.form == formNull, endpoint.IsNull() && g.side.name == Destination:
		return openNull(g)
	case endpoint.IsStream(), endpoint.IsNull():
		return openStream(g)
	}
	return openFile(g)
}

// bitmap returns the name of the dirty bitmap that this side must offer, if any.
func (g *generation) bitmap() string {
	if g.side.name == Source {
		return g.engine.config.Bitmap
	}
	return ""
}

// ending reports whether Lost will stand for all ops that are not Done.
func (g *generation) ending() bool { return g.cause != nil || g.farewell != nil }

// end begins to close the generation. The first cause is the one reported.
func (g *generation) end(cause error) {
	if g.cause != nil {
		return
	}
	if g.farewell != nil {
		cause = g.farewell.cause
	}
	g.cause = cause
	g.pending++
	g.cancel()
	if g.backend != nil {
		g.backend.interrupt(errors.Is(cause, errReleased))
	}
	g.unhold()
}

// unhold notes that a call is over, and takes an ending generation a step further.
func (g *generation) unhold() {
	if g.pending--; g.pending > 0 || g.cause == nil {
		return
	}
	if b := g.backend; b != nil {
		g.backend = nil
		cause := g.cause
		g.spawn(func() { cause = b.close(cause) }, func() { g.cause = cause })
		return
	}
	if errors.Is(g.cause, errReleased) {
		g.side.locks = nil
	}
	g.side.current = nil
	g.engine.emit(Completion{Event: Lost, Side: g.side.name, Err: g.cause})
}

// report emits a completion for one of the generation's ops, unless Lost will
// stand for it. It copies the extents.
func (g *generation) report(c Completion) {
	if g.ending() {
		return
	}
	e := g.engine
	if len(c.Extents) > 0 {
		from := len(e.extents)
		e.extents = append(e.extents, c.Extents...)
		c.Extents = e.extents[from:len(e.extents):len(e.extents)]
	}
	c.Side = g.side.name
	e.emit(c)
}

// failedToClose keeps for Engine.Close the error of a descriptor that carried
// writes, and returns the cause for Lost.
func (g *generation) failedToClose(err, cause error) error {
	g.side.unclean = fmt.Errorf("cannot close %s, which may lack what was written to it: %w", g.side.endpoint, reason(err))
	return &markedError{g.side.unclean, cause}
}

// engineName is Info.Engine for an endpoint that does its I/O on r.
func engineName(r *ring) string {
	if r == nil {
		return enginePortable
	}
	return engineRing
}
