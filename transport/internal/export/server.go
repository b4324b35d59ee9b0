package export

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/nbd"
	"nbdcpy/transport/internal/driver"
)

// Server is the way to an NBD server during one generation. A kind of endpoint
// that speaks NBD supplies one, and leaves the rest to Client.Open.
type Server interface {
	// String names the server in messages.
	String() string
	// Dial makes a connection within timeout, if that is not zero. The first call
	// runs alone; later ones run side by side, and may fail without harm. peer
	// names the server, and is the same by whatever path it was reached.
	Dial(ctx context.Context, timeout time.Duration) (conn Conn, peer string, err error)
	// Abort stands in for Close if the first connection has failed.
	Abort(ctx context.Context, cause error) error
	// Close comes once all connections are closed: with a goodbye, if polite. Like
	// Abort, it returns cause with anything that it can add.
	Close(cause error, polite bool) error
}

// Explainer is a Server that is a process of our own, and so may know why it has failed
// a request. Nothing else can be behind its socket, so its links need no probation.
type Explainer interface {
	// Explain wraps the error of a reply. It runs on the loop.
	Explain(err error) error
}

// Conn is a stream socket, whose descriptor a link uses directly. Anything else
// must be put behind one end of a socketpair.
type Conn interface {
	net.Conn
	syscall.Conn
}

// target is where and how to reach an export.
type target struct {
	server     Server
	options    nbd.Options
	timeout    time.Duration
	congestion string
	accepted   *atomic.Bool // is set once a dial has succeeded
}

// session is a connection that has finished its handshake.
type session struct {
	socket *socket
	conn   net.Conn // socket, or TLS on top of it
	export nbd.Export
	id     string // of the export
}

// connect dials and negotiates, until ctx ends.
func (t target) connect(ctx context.Context) (*session, error) {
	conn, peer, err := t.server.Dial(ctx, t.timeout)
	if err != nil {
		if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() && t.timeout > 0 && !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.ETIMEDOUT) {
			return nil, driver.Markf(os.ErrDeadlineExceeded, "cannot connect to %s: %w", t.server, driver.Reason(err))
		}
		return nil, fmt.Errorf("cannot connect to %s: %w", t.server, driver.Reason(err))
	}
	t.accepted.Store(true)
	s := &session{socket: &socket{Conn: conn, timeout: t.timeout}, id: peer + "/" + t.options.Export}
	detach := context.AfterFunc(ctx, func() { _ = conn.Close() })
	s.conn, s.export, err = nbd.Handshake(s.socket, t.options)
	if !detach() {
		err = ctx.Err()
	}
	if err == nil {
		s.socket.timeout = 0
		err = conn.SetDeadline(time.Time{})
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = driver.Markf(os.ErrDeadlineExceeded, "%s was silent for %v during the handshake; it may not be an NBD server, or it may be slow or busy", t.server, t.timeout)
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	tuneConnected(conn, t.congestion)
	return s, nil
}

// classify marks the failures of a link that callers tell apart. If the side has
// connected before, a rejection that is only a guess is more likely a lost link.
func classify(err error, connectedBefore bool) error {
	if _, ok := errors.AsType[*nbd.ProtocolError](err); ok {
		return driver.Mark(err, driver.ErrProtocol)
	}
	if _, ok := errors.AsType[*nbd.BitmapError](err); ok {
		return driver.Mark(err, driver.ErrUnusable)
	}
	if rejected, ok := errors.AsType[*nbd.RejectedError](err); ok && (!rejected.Inferred || !connectedBefore) {
		return driver.Mark(err, driver.ErrRejected)
	}
	return err
}

// IsFinal reports whether err is marked as one that will not pass by itself.
func IsFinal(err error) bool {
	return errors.Is(err, driver.ErrProtocol) || errors.Is(err, driver.ErrRejected) || errors.Is(err, driver.ErrUnusable)
}
