package export

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"syscall"
	"time"

	"nbdcpy/nbd"
	"nbdcpy/transport/internal/driver"
)

const (
	// requestCost is a request's weight in bytes, when links are compared.
	requestCost = 4096

	// A cookie is a serial number, which starts at random, above a slot's index.
	slotBits = 24
)

var errHungUp = errors.New("the server closed the connection")

// request is one command on one link.
type request struct {
	nbd.Pending
	kind    driver.Kind
	tag     uint64
	alone   bool
	payload []byte
	flush   *flush
	covers  int64 // of a flush: the link's changes when it was submitted

	page    page     // of a write: a telling one
	change  *change  // of a write that links on trial watch
	reading *reading // of a probe, which is for the page at index
	index   int

	acceptedAt time.Duration

	slot uint64
	end  int64 // the position after its last byte in all that the link sends
	// The reply, kept here until the request is known to be wholly sent.
	answered bool
	err      error
	extents  driver.ExtentList
}

func (r *request) cost() int64 { return requestCost + int64(len(r.payload)+len(r.Buf)) }

// link is one connection to an export. A request waits, is staged as bytes, is
// sent, and is answered; sending and receiving never wait for each other.
type link struct {
	gen    *driver.Generation
	owner  *export
	export nbd.Export
	wire   wire
	parser *nbd.Parser

	slots  []*request
	spare  driver.Pool[request]
	serial uint64

	waiting driver.Queue[*request]
	unsent  driver.Queue[*request] // staged, and not wholly sent
	headers []byte
	staged  driver.Queue[[]byte]
	offer   [][]byte // the part of staged that the present send carries
	// Positions in all that the link sends.
	stagedEnd, offeredEnd int64
	counted               traffic

	sending, receiving driver.Call
	direct, staging    []byte
	listening          bool
	calls              int  // that are outstanding
	hungUp             bool // it has failed on its own, or during a soft disconnect
	shed               bool // it has left the export, and closes when its calls return

	record
	probes int64 // unfinished

	owed, load       int64 // the caller's unfinished requests, and their cost
	reads, readBytes int64 // of those
	// changes counts answered writes, and flushed those that a flush has covered.
	changes, flushed int64
	watch            watch
	gauge            gauge
	tcp              tcpState // as the pulse last found it
}

func newLink(x *export, s *session) (*link, error) {
	g := x.gen
	l := &link{
		gen: g, owner: x, export: s.export, parser: nbd.NewParser(s.export, driver.MaxExtents), serial: rand.Uint64(),
		headers: make([]byte, 0, maxBatchRequests*nbd.MaxRequestSize), staging: make([]byte, stagingBytes),
	}
	if x.waived {
		l.standing = member
	}
	l.sending, l.receiving = driver.Call{Owner: g, Done: l.sent}, driver.Call{Owner: g, Done: l.received}
	var err error
	if r := s.ring(g); r != nil {
		l.wire, err = newRingWire(r, s.socket, &l.counted)
	} else {
		l.wire, err = newPortableWire(s, &l.sending, &l.receiving)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot take over the connection: %w", err)
	}
	return l, nil
}

// ring returns the ring that can carry the session, or nil.
func (s *session) ring(g *driver.Generation) *driver.Ring {
	if s.encrypted() {
		return nil
	}
	return g.Loop.Ring
}

// enqueue takes a request of the caller's.
func (l *link) enqueue(op *driver.Op, p nbd.Pending) *request {
	r := l.accept(op, p)
	if r.acceptedAt = l.now(); l.owed == 0 {
		l.watchPace()
		l.watch.moved(l.now())
	}
	l.account(r, 1)
	return r
}

// accept queues a request, to be sent by the next push.
func (l *link) accept(op *driver.Op, p nbd.Pending) *request {
	r := l.spare.Get(l.newRequest)
	*r = request{Pending: p, kind: op.Kind, tag: op.Tag, alone: op.Flags&driver.Alone != 0, slot: r.slot, extents: r.extents}
	r.extents.Reset(op.Length)
	l.serial++
	r.Cookie = l.serial<<slotBits | r.slot
	if op.Kind == driver.Write {
		r.payload = op.Buf
	}
	l.waiting.Push(r)
	return r
}

func (l *link) newRequest() *request {
	if len(l.slots) == 1<<slotBits {
		panic("transport: too many outstanding ops")
	}
	r := &request{slot: uint64(len(l.slots))}
	l.slots = append(l.slots, r)
	return r
}

func (l *link) account(r *request, sign int64) {
	l.owed += sign
	l.load += sign * r.cost()
	if r.kind == driver.Read {
		l.reads += sign
		l.readBytes += sign * r.Length
	}
}

func (l *link) now() time.Duration { return l.gen.Loop.Clock }

// push keeps one receive outstanding, and one send while there is anything to send.
func (l *link) push() {
	for l.alive() && l.offeredEnd == l.counted.sent && (l.staged.Len() > 0 || l.mayStage()) {
		l.send()
	}
	if !l.listening && l.alive() {
		l.listening = true
		l.listen()
	}
}

func (l *link) alive() bool { return l.gen.Cause() == nil && !l.hungUp }

// onItsOwn reports whether nothing of the caller's depends on the link.
func (l *link) onItsOwn() bool { return l.standing == applicant && l.owed == 0 }

// fail ends the generation, unless that can do without the link.
func (l *link) fail(cause error) {
	if l.onItsOwn() {
		l.hungUp = true
	} else {
		l.gen.End(cause)
	}
}

// returned takes a call back, and reports whether the link goes on.
func (l *link) returned(c *driver.Call) bool {
	l.calls--
	switch {
	case l.shed:
		l.closeIfUnused()
		return false
	case l.gen.Cause() != nil:
	case errors.Is(c.Err, syscall.EINTR), errors.Is(c.Err, syscall.EAGAIN):
	case l.owner.disconnect != nil: // the other links have theirs to finish
		l.hungUp = l.hungUp || c.Err != nil || c.N == 0
	case c.Err != nil:
		l.fail(fmt.Errorf("the connection broke: %w", driver.Reason(c.Err)))
	case c.N == 0:
		l.fail(errHungUp)
	}
	return l.alive()
}

func (l *link) closeIfUnused() {
	if l.calls == 0 {
		l.close()
	}
}

// finish ends a request that is both wholly sent and answered.
func (l *link) finish(r *request) {
	if r.reading != nil {
		l.finishProbe(r)
	} else {
		l.report(r)
	}
	r.payload, r.Buf = nil, nil
	l.spare.Put(r)
}

func (l *link) report(r *request) {
	if r.err != nil {
		if server, ok := l.owner.target.server.(Explainer); ok {
			r.err = server.Explain(r.err)
		}
	}
	c := driver.Completion{Tag: r.tag, Err: r.err, Extents: r.extents.List}
	switch r.kind {
	case driver.Write, driver.Zero:
		l.changes++
	case driver.Flush:
		if r.err == nil {
			l.flushed = max(l.flushed, r.covers)
		}
		c.Err = r.flush.note(r.err)
	}
	l.owner.noteDone(l, r)
	l.notePace(r)
	if r.flush == nil || r.flush.left == 0 {
		l.gen.Report(c)
	}
	l.account(r, -1)
}

func (l *link) interrupt(polite bool) {
	var goodbye []byte
	if polite {
		goodbye = l.goodbye()
	}
	l.wire.hangUp(goodbye)
}
