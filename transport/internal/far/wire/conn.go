package wire

import (
	"bufio"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/pace"
)

// gatherBytes is how many bytes of small frames share a system call.
const gatherBytes = 16 << 10

// Loan is a payload that stays its owner's until its frame is about to leave.
type Loan interface {
	// Borrow reports false if the frame is no longer wanted. Otherwise Return follows soon.
	Borrow() ([]byte, bool)
	Return()
}

// Bytes is a Loan that never changes.
type Bytes []byte

func (b Bytes) Borrow() ([]byte, bool) { return b, true }
func (Bytes) Return()                  {}

type outgoing struct {
	Header
	payload Loan
}

// socket is a stream whose TCP is in sight.
type socket interface {
	Gauge() pace.Gauge
	KeepUnsent(bytes int64)
}

// Conn is one path between the two ends. Frames leave in the order of Send, and
// are packed a few ahead of the one that is leaving.
type Conn struct {
	stream  io.ReadWriteCloser
	packer  *Packer
	pacer   *pace.Pacer
	socket  socket // nil unless the stream is one
	echoes  echoes
	traffic *atomic.Int64
	in      *bufio.Reader
	heard   Clock

	mu     sync.Mutex
	queue  driver.Queue[outgoing]
	more   chan struct{}
	closed chan struct{}
	close  func()
}

// Clock keeps the moment of the latest sign of life.
type Clock struct{ at atomic.Int64 }

var epoch = time.Now()

// Touch notes one.
func (c *Clock) Touch() { c.at.Store(int64(time.Since(epoch))) }

// Heard returns its moment.
func (c *Clock) Heard() time.Time { return epoch.Add(time.Duration(c.at.Load())) }

// NewConn takes over stream, and adds the bytes that pass to traffic.
func NewConn(stream io.ReadWriteCloser, packer *Packer, pacer *pace.Pacer, traffic *atomic.Int64) *Conn {
	c := &Conn{stream: stream, packer: packer, pacer: pacer, traffic: traffic, more: make(chan struct{}, 1), closed: make(chan struct{})}
	c.in = bufio.NewReaderSize(counted{c}, gatherBytes)
	gauge := pace.Gauge(c.echoes.read)
	if c.socket, _ = stream.(socket); c.socket != nil {
		gauge = c.socket.Gauge()
	}
	forget := pacer.Watch(gauge)
	c.close = sync.OnceFunc(func() {
		forget()
		close(c.closed)
		_ = stream.Close() // what it had not delivered is sent again, or no longer wanted
	})
	c.heard.Touch()
	packed := make(chan chan []byte, workers())
	go c.pack(packed)
	go c.write(packed)
	return c
}

type counted struct{ *Conn }

func (c counted) Read(b []byte) (int, error) {
	n, err := c.stream.Read(b)
	if n > 0 {
		c.traffic.Add(int64(n))
		c.pacer.Arrived(int64(n))
		c.heard.Touch()
	}
	return n, err
}

// Write holds back no lone header, so that signs of life pass under any limit.
func (c counted) Write(b []byte) (n int, err error) {
	if len(b) == headerBytes {
		n, err = c.stream.Write(b)
	} else {
		n, err = c.pacer.Write(c.stream, b, c.closed)
	}
	c.traffic.Add(int64(n))
	return n, err
}

// Heard returns when a byte last arrived. A stream that decrypts whole records
// knows that better, and may have this method too.
func (c *Conn) Heard() time.Time {
	if below, ok := c.stream.(interface{ Heard() time.Time }); ok {
		return below.Heard()
	}
	return c.heard.Heard()
}

// Receive returns the next frame. It is for one goroutine.
func (c *Conn) Receive() (*Frame, error) {
	for {
		f, err := ReadFrame(c.in)
		switch {
		case err != nil || f.Type != Call && f.Type != Echo:
			return f, err
		case f.Type == Call && c.Queued() == 0: // behind other frames, it would measure those
			c.Send(Header{Type: Echo, Offset: f.Offset, Length: f.Length}, nil)
		case f.Type == Echo:
			c.echoes.heard(f.Header)
		}
		f.Discard()
	}
}

// Send queues a frame, whose payload may be nil. It never waits.
func (c *Conn) Send(h Header, payload Loan) {
	c.mu.Lock()
	c.queue.Push(outgoing{h, payload})
	c.mu.Unlock()
	select {
	case c.more <- struct{}{}:
	default:
	}
}

// Queued counts the frames that wait to be packed.
func (c *Conn) Queued() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.queue.Len()
}

// Close ends the connection, and Receive with it. Queued frames are dropped.
func (c *Conn) Close() { c.close() }

func (c *Conn) next() (outgoing, bool) {
	for {
		c.mu.Lock()
		if c.queue.Len() > 0 {
			defer c.mu.Unlock()
			out := c.queue.All()[0]
			c.queue.All()[0].payload = nil
			c.queue.Pop()
			return out, true
		}
		c.mu.Unlock()
		select {
		case <-c.more:
		case <-c.closed:
			return outgoing{}, false
		}
	}
}

func (c *Conn) pack(packed chan<- chan []byte) {
	defer close(packed)
	for out, ok := c.next(); ok; out, ok = c.next() {
		frame := make(chan []byte, 1)
		select {
		case packed <- frame:
		case <-c.closed:
			return
		}
		if out.payload == nil {
			frame <- c.packer.pack(out.Header, nil)
			continue
		}
		go func() {
			defer close(frame)
			if plain, wanted := out.payload.Borrow(); wanted {
				defer out.payload.Return()
				frame <- c.packer.pack(out.Header, plain)
			}
		}()
	}
}

// write stops at an error without closing, so that Receive still gets what has
// arrived, and then the better reason.
func (c *Conn) write(packed <-chan chan []byte) {
	w, sent := bufio.NewWriterSize(counted{c}, gatherBytes), int64(0)
	for next := range packed {
		frame := <-next
		switch {
		case len(frame) <= headerBytes:
		case c.socket != nil:
			c.socket.KeepUnsent(c.pacer.State().SpareBytes)
		case c.echoes.due() && w.Flush() == nil && c.pacer.AwaitTurn(c.closed) == nil: // a Call must not wait here once it has its time
			_ = WriteFrame(w, c.echoes.call(sent), nil) // w keeps the error
			_ = w.Flush()
		}
		n, err := w.Write(frame)
		sent += int64(n)
		if Recycle(frame); err == nil && len(packed) == 0 {
			err = w.Flush()
		}
		if err != nil {
			time.AfterFunc(time.Second, c.close)
			return
		}
	}
}
