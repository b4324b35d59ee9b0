package transport

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"syscall"
	"time"

	"nbdcpy/nbd"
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
	kind    Kind
	tag     uint64
	payload []byte
	flush   *flush
	covers  int64 // of a flush: the link's changes when it was submitted

	slot uint64
	end  int64 // the position after its last byte in all that the link sends
	// The reply, kept here until the request is known to be wholly sent.
	answered bool
	err      error
	extents  extentList
}

func (r *request) cost() int64 { return requestCost + int64(len(r.payload)+len(r.Buf)) }

// link is one connection to an export. A request waits, is staged as bytes, is
// sent, and is answered; sending and receiving never wait for each other.
type link struct {
	gen    *generation
	owner  *export
	export nbd.Export
	wire   wire
	parser *nbd.Parser

	slots  []*request
	spare  pool[request]
	serial uint64

	waiting queue[*request]
	unsent  queue[*request] // staged, and not wholly sent
	headers []byte
	staged  queue[[]byte]
	offer   [][]byte // the part of staged that the present send carries
	// Positions in all that the link sends.
	stagedEnd, offeredEnd int64
	counted               traffic

	sending, receiving call
	direct, staging    []byte
	listening          bool
	parted             bool // the server has hung up during a farewell

	owed, load       int64 // unfinished requests, and their cost
	reads, readBytes int64 // of those
	// changes counts answered writes, and flushed those that a flush has covered.
	changes, flushed int64
	watch            watch
}

func newLink(x *export, s *session) (*link, error) {
	g := x.gen
	l := &link{
		gen: g, owner: x, export: s.export, parser: nbd.NewParser(s.export, maxExtents), serial: rand.Uint64(),
		headers: make([]byte, 0, maxBatchRequests*nbd.MaxRequestSize), staging: make([]byte, stagingBytes),
	}
	l.sending, l.receiving = call{owner: g, done: l.sent}, call{owner: g, done: l.received}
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
func (s *session) ring(g *generation) *ring {
	if s.encrypted() {
		return nil
	}
	return g.engine.ring
}

// enqueue accepts a request, to be sent by the next push.
func (l *link) enqueue(op *Op, p nbd.Pending) *request {
	r := l.spare.get(l.newRequest)
	*r = request{Pending: p, kind: op.Kind, tag: op.Tag, slot: r.slot, extents: r.extents}
	r.extents.reset(op.Length)
	l.serial++
	r.Cookie = l.serial<<slotBits | r.slot
	if op.Kind == Write {
		r.payload = op.Buf
	}
	if l.owed == 0 {
		l.watch.moved(l.now())
	}
	l.account(r, 1)
	l.waiting.push(r)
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
	if r.kind == Read {
		l.reads += sign
		l.readBytes += sign * r.Length
	}
}

func (l *link) now() time.Duration { return l.gen.engine.clock }

// push keeps one receive outstanding, and one send while there is anything to send.
func (l *link) push() {
	for l.gen.cause == nil && l.offeredEnd == l.counted.sent && l.staged.len()+l.waiting.len() > 0 {
		l.send()
	}
	if !l.listening && l.gen.cause == nil {
		l.listening = true
		l.listen()
	}
}

// failed ends the generation if c did not work, and reports whether the link is done for.
func (l *link) failed(c *call) bool {
	switch {
	case l.gen.cause != nil:
	case errors.Is(c.err, syscall.EINTR), errors.Is(c.err, syscall.EAGAIN):
	case l.gen.farewell != nil: // the other links have theirs to finish
		l.parted = l.parted || c.err != nil || c.n == 0
	case c.err != nil:
		l.gen.end(fmt.Errorf("the connection broke: %w", reason(c.err)))
	case c.n == 0:
		l.gen.end(errHungUp)
	}
	return l.gen.cause != nil || l.parted
}

// finish ends a request that is both wholly sent and answered.
func (l *link) finish(r *request) {
	c := Completion{Tag: r.tag, Err: r.err, Extents: r.extents.list}
	switch r.kind {
	case Write, Zero:
		l.changes++
	case Flush:
		if r.err == nil {
			l.flushed = max(l.flushed, r.covers)
		}
		c.Err = r.flush.note(r.err)
	}
	if r.flush == nil || r.flush.left == 0 {
		l.gen.report(c)
	}
	l.account(r, -1)
	r.payload, r.Buf = nil, nil
	l.spare.put(r)
}

func (l *link) interrupt(polite bool) {
	var goodbye []byte
	if polite {
		goodbye = l.goodbye()
	}
	l.wire.hangUp(goodbye)
}
