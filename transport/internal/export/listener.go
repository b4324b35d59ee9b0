package export

import (
	"context"
	"errors"
	"net"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

const (
	// unixSendBufferBytes lets whole blocks leave in one call. Unlike TCP, a
	// Unix socket does not grow its buffer by itself.
	unixSendBufferBytes = 4 << 20
	maxSocketPath       = 107
)

// Listener is the Server that listens on a TCP or Unix socket.
type Listener struct {
	Network, Address string
	Name             string // for messages
	resolved         bool
	// unacknowledged, if set, ends a connection whose packets are so for this long, until its handshake is over.
	unacknowledged time.Duration
}

func (l *Listener) String() string                           { return l.Name }
func (*Listener) Abort(_ context.Context, cause error) error { return cause }
func (*Listener) Close(cause error, _ bool) error            { return cause }

func (l *Listener) Dial(ctx context.Context, timeout time.Duration) (Conn, string, error) {
	dialer := net.Dialer{Timeout: timeout, KeepAliveConfig: keepAlive, Control: l.tuneSocket}
	address, peer := l.Address, "socket:"+l.Address
	if l.Network == "unix" && !strings.HasPrefix(address, "@") {
		fd, err := unix.Open(address, unix.O_PATH|unix.O_CLOEXEC, 0)
		if err != nil {
			return nil, "", err
		}
		defer osfile.CloseQuietly(fd)
		var st unix.Stat_t
		if err := unix.Fstat(fd, &st); err != nil {
			return nil, "", err
		}
		if st.Mode&unix.S_IFMT != unix.S_IFSOCK {
			return nil, "", driver.Markf(driver.ErrRejected, "it is not a socket")
		}
		if peer = "socket:" + osfile.InodeID(st.Dev, st.Ino); len(address) > maxSocketPath {
			address = osfile.DescriptorPath(fd)
		}
	}
	conn, err := dialer.DialContext(ctx, l.Network, address)
	if err != nil {
		return nil, "", err
	}
	if l.Network == "tcp" {
		reached := conn.RemoteAddr().String()
		if peer = "tcp:" + reached; !l.resolved { // the name may stand for several machines
			l.Address, l.resolved = reached, true
		}
	}
	return conn.(Conn), peer, nil
}

// tuneSocket prepares a socket before it connects. Package net sets NODELAY.
func (l *Listener) tuneSocket(network, _ string, raw syscall.RawConn) error {
	var failed error
	err := raw.Control(func(fd uintptr) {
		if network != "unix" {
			failed = setAbortive(int(fd), true)
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(l.unacknowledged.Milliseconds()))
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
