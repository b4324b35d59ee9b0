package testbed

import (
	"errors"
	"io"
	"math"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

const (
	packetBytes = 256 * KiB
	// backlog is how far reading runs ahead of the rate, so that a sleep that
	// ends late does not leave the wire idle.
	backlog = 4 * time.Millisecond
)

var buffers = sync.Pool{New: func() any { return new([packetBytes]byte) }}

// packet is bytes on their way. One without data ends the stream.
type packet struct {
	data   []byte
	buffer *[packetBytes]byte // holds data, unless that is small
	due    time.Time
	err    error
}

// circuit is one connection across a Link.
type circuit struct {
	link   *Link
	client *net.TCPConn
	server *net.UnixConn
	fuse   [2]int64 // bytes left each way
	idle   *time.Timer
	frozen atomic.Bool
	dead   chan struct{}
	mu     sync.Mutex // no byte is admitted once dead is closed
}

// dial runs with the Link locked.
func (l *Link) dial(client *net.TCPConn) *circuit {
	if l.down {
		return nil
	}
	server, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: l.socket})
	if err != nil {
		return nil
	}
	_ = server.SetWriteBuffer(4 * MiB) // only for speed
	c := &circuit{link: l, client: client, server: server, dead: make(chan struct{}),
		fuse: [2]int64{math.MaxInt64, math.MaxInt64}}
	if l.shape.Fuse != nil {
		if way, bytes := l.shape.Fuse(l.accepted); bytes >= 0 {
			c.fuse[way] = bytes
		}
	}
	if l.shape.IdleLimit > 0 {
		c.idle = time.AfterFunc(l.shape.IdleLimit, c.cut)
	}
	return c
}

func reset(conn *net.TCPConn) {
	_ = conn.SetLinger(0)
	_ = conn.Close()
}

func (c *circuit) isDead() bool {
	select {
	case <-c.dead:
		return true
	default:
		return false
	}
}

func (c *circuit) cut() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.isDead() {
		close(c.dead)
		reset(c.client)
		_ = c.server.Close()
	}
}

func (c *circuit) run() {
	var ways sync.WaitGroup
	ways.Go(func() { c.carry(ToServer, c.client, c.server) })
	ways.Go(func() { c.carry(ToClient, c.server, c.client) })
	ways.Wait()
	_ = c.client.Close() // both ends have said goodbye, or it is reset already
	c.cut()
	c.link.locked(func() { delete(c.link.circuits, c) })
}

type halfCloser interface {
	io.Writer
	CloseWrite() error
}

func (c *circuit) carry(way Direction, from io.Reader, to halfCloser) {
	shape := c.link.shape
	if shape.RoundTrip == 0 && shape.Rate == 0 {
		for c.deliver(way, c.receive(way, from), to) {
		}
		return
	}
	// The queue is the wire. It is long enough for small packets; large ones, each
	// of which holds a buffer, have a bound that follows the rate.
	wire := make(chan packet, 4096)
	large := make(chan struct{}, 64+int(float64(shape.Rate)*shape.RoundTrip.Seconds())/(packetBytes/8))
	c.link.tasks.Go(func() {
		for {
			p := c.receive(way, from)
			if p.buffer != nil && !send(large, struct{}{}, c.dead) || !send(wire, p, c.dead) || p.err != nil {
				return
			}
			c.sleepUntil(p.due.Add(-shape.RoundTrip/2 - backlog))
		}
	})
	for {
		select {
		case p := <-wire:
			c.sleepUntil(p.due)
			if !c.deliver(way, p, to) {
				return
			}
			if p.buffer != nil {
				<-large
			}
		case <-c.dead:
			return
		}
	}
}

func send[V any](to chan<- V, value V, dead <-chan struct{}) bool {
	select {
	case to <- value:
		return true
	case <-dead:
		return false
	}
}

func (c *circuit) sleepUntil(moment time.Time) {
	if pause := time.Until(moment); pause > 0 {
		select {
		case <-time.After(pause):
		case <-c.dead:
		}
	}
}

func (c *circuit) receive(way Direction, from io.Reader) packet {
	shape, limit := c.link.shape, int64(packetBytes)
	if shape.Rate > 0 { // a slow link trickles
		limit = min(limit, shape.Rate/200+1)
	}
	buffer := buffers.Get().(*[packetBytes]byte)
	n, err := from.Read(buffer[:limit])
	p := packet{data: buffer[:n], buffer: buffer, err: err}
	p.due = c.link.lanes[way].book(n, shape.Rate).Add(shape.RoundTrip / 2)
	if n < packetBytes/16 {
		p.data, p.buffer = append([]byte(nil), p.data...), nil
		buffers.Put(buffer)
	}
	return p
}

// deliver reports whether the stream goes on.
func (c *circuit) deliver(way Direction, p packet, to halfCloser) bool {
	if p.buffer != nil {
		defer buffers.Put(p.buffer)
	}
	for rest := p.data; len(rest) > 0 || p.err != nil; {
		switch {
		case c.frozen.Load():
			<-c.dead
			return false
		case p.err != nil:
			if !errors.Is(p.err, io.EOF) || to.CloseWrite() != nil {
				c.cut()
			}
			return false
		}
		n, ok := c.pass(way, rest, to)
		if !ok {
			c.cut()
			return false
		}
		rest = rest[n:]
	}
	return true
}

// pass writes as much as the faults allow, and reports whether the circuit survives.
func (c *circuit) pass(way Direction, data []byte, to io.Writer) (int, bool) {
	count, fail, wait := c.admit(way, int64(len(data)))
	if wait != nil {
		select {
		case <-wait:
			return 0, true
		case <-c.dead:
			return 0, false
		}
	}
	n, err := to.Write(data[:count])
	c.fuse[way] -= count
	if c.idle != nil {
		c.idle.Reset(c.link.shape.IdleLimit)
	}
	if fail != nil {
		fail()
	}
	return n, err == nil && c.fuse[way] > 0
}

// admit is the lane's, except that a circuit which is cut takes nothing from a later count, hold or failure.
func (c *circuit) admit(way Direction, want int64) (count int64, fail func(), wait <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.isDead() {
		return 0, nil, nil
	}
	return c.link.lanes[way].admit(min(want, c.fuse[way]))
}
