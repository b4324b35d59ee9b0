package nbd

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"syscall"
	"time"
)

// Backend is the disk behind a Server. Its methods are called concurrently and
// may block, but return soon after ctx ends, and never touch p after returning.
// Ranges are not empty and lie within the export. The p of a read or write never
// crosses a multiple of 1 MiB.
//
// A failed read reaches the client as EIO. Other calls may also report ENOSPC,
// EPERM or ESHUTDOWN by wrapping that syscall.Errno.
type Backend interface {
	// ReadAt fills all of p, which holds stale bytes, or fails.
	ReadAt(ctx context.Context, p []byte, offset int64) error
	WriteAt(ctx context.Context, p []byte, offset int64) error
	// Zero makes a range read as zeroes; with noHole it stays allocated.
	Zero(ctx context.Context, offset, length int64, noHole bool) error
	// Trim says that a range is no longer needed. It may do nothing.
	Trim(ctx context.Context, offset, length int64) error
	// Flush makes durable every change that returned before it was called,
	// whichever client made it.
	Flush(ctx context.Context) error
	// Extents describes the range from its start, with at least one extent. It
	// may stop short of the end, or run past it.
	Extents(ctx context.Context, offset, length int64) ([]Extent, error)
}

// ServerConfig describes a Server's one export.
type ServerConfig struct {
	Backend  Backend
	Size     int64
	Name     string // the empty name reaches the export too
	ReadOnly bool
	TLS      *tls.Config // from URI.ServerTLS; if set, TLS is required
	// Volatile says that the Backend cannot make changes durable. Clients are then
	// offered neither FLUSH nor FUA, which they would take for a promise.
	Volatile bool

	// OnDrop, if set, hears why a connection was ended, unless the client left
	// or the server shut down. It is called concurrently.
	OnDrop func(client net.Addr, cause error)

	// handshakeTimeout bounds a whole handshake. The default is 10 s.
	handshakeTimeout time.Duration
	// transferTimeout bounds the time that a client has to take a piece of a
	// reply or deliver one of a payload. The default is 30 s.
	transferTimeout time.Duration
}

const (
	maxClients    = 64
	maxHandshakes = 128

	// Each client can always have ownRequests in flight, and up to maxRequests
	// while the sharedRequests last.
	ownRequests    = 16
	maxRequests    = 128
	sharedRequests = 1024

	acceptPause = 50 * time.Millisecond
)

var (
	errShuttingDown = errors.New("the server is shutting down")
	errCrowdedOut   = fmt.Errorf("more than %d handshakes at once", maxHandshakes)
	errFull         = fmt.Errorf("the server has its limit of %d clients", maxClients)
)

// Server exports a Backend to many clients at once.
type Server struct {
	config ServerConfig
	memory arena
	shared chan struct{} // one token for each request beyond its client's own
	served sync.WaitGroup

	mu          sync.Mutex
	closed      bool
	listeners   []net.Listener
	handshaking []*session // oldest first
	clients     map[*session]struct{}
}

// NewServer returns a server that does nothing until Serve is called.
func NewServer(config ServerConfig) *Server {
	config.handshakeTimeout = cmp.Or(config.handshakeTimeout, 10*time.Second)
	config.transferTimeout = cmp.Or(config.transferTimeout, 30*time.Second)
	return &Server{config: config, shared: make(chan struct{}, sharedRequests), clients: map[*session]struct{}{}}
}

// Serve accepts clients from l, which it closes in the end. It returns nil once
// Shutdown is called. It may run for several listeners at once.
func (s *Server) Serve(l net.Listener) error {
	defer func() { _ = l.Close() }()
	s.mu.Lock()
	s.listeners = append(s.listeners, l)
	s.mu.Unlock()
	for !s.isClosed() {
		conn, err := l.Accept()
		switch {
		case err == nil:
			s.start(conn)
		case is[syscall.Errno](err) && !errors.Is(err, syscall.EINVAL):
			time.Sleep(acceptPause) // out of descriptors, or a connection that failed early
		case !s.isClosed():
			return fmt.Errorf("accept NBD clients: %w", err)
		}
	}
	return nil
}

// Clients counts the connections that have finished their handshake.
func (s *Server) Clients() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.clients)
}

// Shutdown stops listening, answers new requests with ESHUTDOWN, and closes each
// connection once its requests in flight are answered. If ctx ends first, it
// cancels those and returns ctx's error. Either way no call to the Backend is
// running when it returns. It does not flush.
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	s.closed = true
	for _, l := range s.listeners {
		_ = l.Close()
	}
	sessions := slices.Clone(s.handshaking)
	for c := range s.clients {
		sessions = append(sessions, c)
	}
	s.mu.Unlock()

	busy := false
	for _, c := range sessions {
		busy = c.drain() || busy
	}
	stop := context.AfterFunc(ctx, func() {
		for _, c := range sessions {
			c.drop(errShuttingDown)
		}
	})
	s.served.Wait()
	if !stop() && busy {
		return ctx.Err()
	}
	return nil
}

func (s *Server) isClosed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.closed
}

// start makes room by dropping the oldest handshake, so that connections which
// say nothing cannot keep others out.
func (s *Server) start(conn net.Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		_ = conn.Close()
		return
	}
	if len(s.handshaking) == maxHandshakes {
		s.handshaking[0].drop(errCrowdedOut)
		s.handshaking = slices.Delete(s.handshaking, 0, 1)
	}
	c := newSession(s, conn)
	s.handshaking = append(s.handshaking, c)
	s.served.Go(func() {
		cause := c.run()
		s.mu.Lock()
		s.endHandshake(c)
		delete(s.clients, c)
		s.mu.Unlock()
		if cause != nil && s.config.OnDrop != nil {
			s.config.OnDrop(conn.RemoteAddr(), cause)
		}
	})
}

// admit makes c a client, if there is room for one.
func (s *Server) admit(c *session) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.clients) == maxClients {
		return false
	}
	s.endHandshake(c)
	s.clients[c] = struct{}{}
	return true
}

func (s *Server) endHandshake(c *session) {
	if i := slices.Index(s.handshaking, c); i >= 0 {
		s.handshaking = slices.Delete(s.handshaking, i, i+1)
	}
}
