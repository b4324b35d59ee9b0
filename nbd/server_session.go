package nbd

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	requestBufferBytes = 32 << 10
	hangUpCheck        = time.Second
)

// session is one connection to a Server. One goroutine reads from it, and starts
// another for each request or piece of a write.
type session struct {
	server *Server
	raw    net.Conn
	conn   net.Conn // raw, or TLS over it
	in     *bufio.Reader
	ctx    context.Context // ends when the connection is dropped
	cancel context.CancelCauseFunc

	structured bool
	allocation bool
	leaving    atomic.Bool // the client has said goodbye

	reads, writes share
	own, borrowed chan struct{} // a token for each running task
	tasks         sync.WaitGroup

	sending sync.Mutex // held for one whole reply or chunk
	header  [structuredReplySize + 8]byte
	parts   [2][]byte
	vector  net.Buffers

	mu         sync.Mutex
	unanswered int
	draining   bool
}

func newSession(s *Server, conn net.Conn) *session {
	c := &session{
		server: s, raw: conn, conn: conn,
		writes:   share{patient: true},
		own:      make(chan struct{}, ownRequests),
		borrowed: make(chan struct{}, maxRequests-ownRequests),
	}
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	return c
}

// run returns when nothing uses the connection any more, with the cause if that
// is worth reporting.
func (c *session) run() error {
	err := c.negotiate()
	if err == nil {
		err = c.transmit()
	}
	c.drop(err)
	c.tasks.Wait()
	cause := context.Cause(c.ctx)
	for _, ordinary := range []error{errShuttingDown, io.EOF, syscall.ECONNRESET, syscall.EPIPE} {
		if errors.Is(cause, ordinary) {
			return nil
		}
	}
	return cause
}

func (c *session) transmit() error {
	if conn, ok := c.raw.(*net.UnixConn); ok {
		// The default buffer makes a large reply take several turns of each peer.
		_ = conn.SetWriteBuffer(pieceBytes)
	}
	c.in = bufio.NewReaderSize(c.conn, requestBufferBytes)
	c.server.served.Go(c.watchHangUp)
	if err := c.readRequests(); err != nil {
		return err
	}
	c.leaving.Store(true)
	late := time.AfterFunc(c.server.config.transferTimeout, func() {
		c.drop(errors.New("requests still ran long after the client's goodbye"))
	})
	defer late.Stop()
	c.tasks.Wait()
	_ = c.conn.Close() // ends TLS in good order
	return io.EOF
}

// drop ends the connection and cancels its requests. The first cause counts.
func (c *session) drop(cause error) {
	c.cancel(cause)
	_ = c.raw.Close()
}

// unreachable gives up on replies. What a client asked for before its goodbye is
// still carried out, as the protocol demands.
func (c *session) unreachable(cause error) {
	if !c.leaving.Load() {
		c.cancel(cause)
	}
	_ = c.raw.Close()
}

// watchHangUp notices a client's death while its limits keep the server from
// reading, which would otherwise hold its place for as long as the backend waits.
func (c *session) watchHangUp() {
	conn, ok := c.raw.(syscall.Conn)
	if !ok {
		return
	}
	socket, err := conn.SyscallConn()
	tick := time.NewTicker(hangUpCheck)
	defer tick.Stop()
	for gone := false; err == nil; {
		select {
		case <-c.ctx.Done():
			return
		case <-tick.C:
		}
		err = socket.Control(func(fd uintptr) {
			n, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd)}}, 0) // reports only errors and hang-ups
			gone = n > 0
		})
		if gone {
			c.unreachable(io.EOF)
		}
	}
}

// drain closes the connection once every request is answered, and reports
// whether it has to wait for that.
func (c *session) drain() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.draining = true
	if c.unanswered == 0 {
		c.drop(errShuttingDown)
	}
	return c.unanswered > 0
}

// begin counts a request as unanswered, unless the server is shutting down.
func (c *session) begin() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.draining {
		c.unanswered++
	}
	return !c.draining
}

func (c *session) end() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.unanswered--; c.unanswered == 0 && c.draining {
		c.drop(errShuttingDown)
	}
}

// slot is the right to run one task, and to hold one spare buffer.
type slot struct{ borrowed bool }

// reserve waits for a slot. It fails only if the connection is dropped.
func (c *session) reserve() (slot, error) {
	select {
	case c.own <- struct{}{}:
		return slot{}, nil
	default:
	}
	select {
	case c.own <- struct{}{}:
		return slot{}, nil
	case <-c.ctx.Done():
		return slot{}, c.ctx.Err()
	case c.borrowed <- struct{}{}:
	}
	var err error
	select {
	case c.server.shared <- struct{}{}:
		return slot{borrowed: true}, nil
	case c.own <- struct{}{}:
	case <-c.ctx.Done():
		err = c.ctx.Err()
	}
	<-c.borrowed
	return slot{}, err
}

func (c *session) vacate(s slot) {
	if s.borrowed {
		<-c.server.shared
		<-c.borrowed
	} else {
		<-c.own
	}
}

// spawn runs task in a slot that it gives back afterwards.
func (c *session) spawn(s slot, task func()) {
	c.tasks.Go(func() {
		task()
		c.vacate(s)
	})
}
