package direct

import (
	"bufio"
	"crypto/tls"
	"net"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/export"
	"nbdcpy/transport/internal/far/wire"
)

const (
	// handshakeTimeout bounds a dial or an accept, up to the end of TLS's handshake.
	handshakeTimeout = 10 * time.Second
	// batchBytes is how many bytes of TLS records share a system call.
	batchBytes  = 128 << 10
	unsentBytes = 512 << 10
)

// Conn is an authenticated connection.
type Conn struct {
	tls    *tls.Conn
	socket *socket
}

// socket lies below TLS, which would make a system call for each record.
type socket struct {
	*net.TCPConn
	heard wire.Clock
	in    *bufio.Reader

	mu     sync.Mutex // TLS may write while it reads
	out    *bufio.Writer
	corked bool
}

func newSocket(conn *net.TCPConn) *socket {
	return &socket{TCPConn: conn, in: bufio.NewReaderSize(conn, batchBytes), out: bufio.NewWriterSize(conn, batchBytes)}
}

func (s *socket) Read(b []byte) (int, error) {
	n, err := s.in.Read(b)
	if n > 0 {
		s.heard.Touch()
	}
	return n, err
}

func (s *socket) Write(b []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	n, err := s.out.Write(b)
	if err == nil && !s.corked {
		err = s.out.Flush()
	}
	return n, err
}

func (s *socket) cork(on bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.corked = on
	return s.out.Flush()
}

func (c *Conn) Read(b []byte) (int, error) { return c.tls.Read(b) }

func (c *Conn) Write(b []byte) (int, error) {
	if err := c.socket.cork(true); err != nil {
		return 0, err
	}
	n, err := c.tls.Write(b)
	if err != nil {
		return n, err
	}
	return n, c.socket.cork(false)
}

// Heard returns when a byte last arrived.
func (c *Conn) Heard() time.Time { return c.socket.heard.Heard() }

// Close resets the connection. Frames say for themselves when all has been said.
func (c *Conn) Close() error {
	_ = c.socket.SetLinger(0) // it may be closed already
	return c.socket.Close()
}

// tune follows the connecting. With little waiting in the kernel, payloads are
// compressed at the pace of the link, which is how their level finds it.
func tune(conn *net.TCPConn, congestion string) {
	export.ChooseCongestion(conn, congestion)
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, unsentBytes)
		})
	}
}

// BearsLoss reports whether this host's connections will keep their rate on a
// link that loses packets. If not, it takes many.
func BearsLoss(congestion string) bool {
	return (congestion == "" || congestion == "bbr") && export.CheckCongestion("bbr") == nil
}
