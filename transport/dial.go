package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/nbd"
)

const (
	// unixSendBufferBytes lets whole blocks leave in one call. Unlike TCP, a
	// Unix socket does not grow its buffer by itself.
	unixSendBufferBytes = 4 << 20
	maxSocketPath       = 107
)

var keepAlive = net.KeepAliveConfig{Enable: true, Idle: 15 * time.Second, Interval: 15 * time.Second, Count: 8}

// target is where and how to reach an export.
type target struct {
	network, address string
	name             string // for messages
	options          nbd.Options
	patience         time.Duration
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
	conn, peer, err := t.dial(ctx)
	if err != nil {
		if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() && t.patience > 0 && !errors.Is(err, unix.EAGAIN) {
			return nil, markf(os.ErrDeadlineExceeded, "cannot connect to %s: %w", t.name, reason(err))
		}
		return nil, fmt.Errorf("cannot connect to %s: %w", t.name, reason(err))
	}
	s := &session{socket: &socket{Conn: conn, patience: t.patience}, id: peer + "/" + t.options.Export}
	detach := context.AfterFunc(ctx, func() { _ = conn.Close() })
	s.conn, s.export, err = nbd.Handshake(s.socket, t.options)
	if !detach() {
		err = ctx.Err()
	}
	if err == nil {
		s.socket.patience = 0
		err = conn.SetDeadline(time.Time{})
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = markf(os.ErrDeadlineExceeded, "%s was silent for %v during the handshake; it may be busy with another client", t.name, t.patience)
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return s, nil
}

// dial also returns a name for the peer that is the same by whatever path.
func (t target) dial(ctx context.Context) (conn net.Conn, peer string, err error) {
	dialer := net.Dialer{Timeout: t.patience, KeepAliveConfig: keepAlive, Control: tuneSocket}
	address, peer := t.address, "socket:"+t.address
	if t.network == "unix" && !strings.HasPrefix(address, "@") {
		fd, err := unix.Open(address, unix.O_PATH|unix.O_CLOEXEC, 0)
		if err != nil {
			return nil, "", err
		}
		defer closeQuietly(fd)
		var st unix.Stat_t
		if err := unix.Fstat(fd, &st); err != nil {
			return nil, "", err
		}
		if st.Mode&unix.S_IFMT != unix.S_IFSOCK {
			return nil, "", markf(ErrRejected, "it is not a socket")
		}
		if peer = "socket:" + inodeID(st.Dev, st.Ino); len(address) > maxSocketPath {
			address = descriptorPath(fd)
		}
	}
	if conn, err = dialer.DialContext(ctx, t.network, address); err == nil && t.network == "tcp" {
		peer = "tcp:" + conn.RemoteAddr().String()
	}
	return conn, peer, err
}

// tuneSocket prepares a socket before it connects. Package net sets NODELAY.
func tuneSocket(network, _ string, raw syscall.RawConn) error {
	var failed error
	err := raw.Control(func(fd uintptr) {
		if network != "unix" {
			failed = setAbortive(int(fd), true)
		} else if unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, unixSendBufferBytes) != nil {
			_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_SNDBUF, unixSendBufferBytes) // as far as allowed
		}
	})
	return errors.Join(err, failed)
}

// setAbortive chooses whether closing, also by the death of the process, throws
// unsent bytes away. They might otherwise land on top of a later write.
func setAbortive(fd int, on bool) error {
	var linger unix.Linger
	if on {
		linger.Onoff = 1
	}
	return unix.SetsockoptLinger(fd, unix.SOL_SOCKET, unix.SO_LINGER, &linger)
}

// classify marks the failures of a link that callers tell apart. If the side has
// connected before, a rejection that is only a guess is more likely a lost link.
func classify(err error, connectedBefore bool) error {
	if _, ok := errors.AsType[*nbd.ProtocolError](err); ok {
		return &markedError{err, ErrProtocol}
	}
	if _, ok := errors.AsType[*nbd.BitmapError](err); ok {
		return &markedError{err, ErrUnusable}
	}
	if rejected, ok := errors.AsType[*nbd.RejectedError](err); ok && (!rejected.Inferred || !connectedBefore) {
		return &markedError{err, ErrRejected}
	}
	return err
}

// isFinal reports whether err is marked as one that will not pass by itself.
func isFinal(err error) bool {
	return errors.Is(err, ErrProtocol) || errors.Is(err, ErrRejected) || errors.Is(err, ErrUnusable)
}
