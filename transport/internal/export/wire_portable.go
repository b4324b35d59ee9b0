package export

import (
	"errors"
	"io"
	"net"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/pace"
)

// portableWire is a socket, with or without TLS, and a goroutine for each direction.
type portableWire struct {
	socket          *socket
	conn            net.Conn
	raw             syscall.RawConn
	sends, receives chan *driver.Call

	// These belong to the sending goroutine during a send.
	sending *driver.Call
	buffers [][]byte
	out     message
	// These belong to the receiving goroutine during a receive.
	receiving       *driver.Call
	direct, staging []byte
	in              message
}

// newPortableWire makes the work of the link's two calls its own.
func newPortableWire(s *session, sending, receiving *driver.Call) (*portableWire, error) {
	raw, err := s.socket.SyscallConn()
	if err != nil {
		_ = s.socket.Close()
		return nil, err
	}
	w := &portableWire{
		socket: s.socket, conn: s.conn, raw: raw, sending: sending, receiving: receiving,
		sends: make(chan *driver.Call, 1), receives: make(chan *driver.Call, 1),
	}
	sending.Work, receiving.Work = w.encrypt, w.decrypt
	if !s.encrypted() {
		sending.Work, receiving.Work = polled(sending, raw.Write, w.trySend), polled(receiving, raw.Read, w.tryReceive)
	}
	go driver.Serve(w.sends)
	go driver.Serve(w.receives)
	return w, nil
}

func (s *session) encrypted() bool { return s.conn != net.Conn(s.socket) }

func (w *portableWire) send(c *driver.Call, buffers [][]byte) {
	w.buffers, c.N, c.Err = buffers, 0, nil
	c.Hand(w.sends)
}

func (w *portableWire) receive(c *driver.Call, direct, staging []byte) {
	w.direct, w.staging, c.N, c.Err = direct, staging, 0, nil
	c.Hand(w.receives)
}

// polled returns work that repeats try, whenever the socket is ready, until it
// reports that it is done.
func polled(c *driver.Call, wait func(func(uintptr) bool) error, try func(uintptr) bool) func() {
	return func() {
		if err := wait(try); err != nil {
			c.Err = err
		}
	}
}

// exchange makes one sendmsg or recvmsg for c. It returns the count, and
// whether the socket was ready.
func exchange(c *driver.Call, trap, fd uintptr, header *unix.Msghdr) (int, bool) {
	for {
		n, _, errno := unix.Syscall(trap, fd, uintptr(unsafe.Pointer(header)), unix.MSG_NOSIGNAL)
		switch errno {
		case 0:
			c.N += int(n)
			return int(n), true
		case unix.EAGAIN:
			return 0, false
		case unix.EINTR:
		default:
			c.Err = errno
			return 0, true
		}
	}
}

func (w *portableWire) trySend(fd uintptr) bool {
	n, ready := exchange(w.sending, unix.SYS_SENDMSG, fd, w.out.describe(w.buffers...))
	w.socket.sent.Add(int64(n))
	return ready
}

// tryReceive goes on until direct is full, which spares the loop a wake-up for
// every piece of a payload.
func (w *portableWire) tryReceive(fd uintptr) bool {
	for c := w.receiving; ; {
		n, ready := exchange(c, unix.SYS_RECVMSG, fd, w.in.describe(w.direct[c.N:], w.staging))
		w.socket.received.Add(int64(n))
		if n == 0 || c.N >= len(w.direct) {
			return ready
		}
	}
}

func (w *portableWire) encrypt() {
	c := w.sending
	c.Err = w.socket.cork(true)
	for _, b := range w.buffers {
		if c.Err == nil {
			_, c.Err = w.conn.Write(b)
			c.N += len(b)
		}
	}
	if c.Err == nil {
		c.Err = w.socket.cork(false)
	}
}

func (w *portableWire) decrypt() {
	c := w.receiving
	if len(w.direct) > 0 {
		c.N, c.Err = io.ReadFull(w.conn, w.direct)
	} else {
		c.N, c.Err = io.ReadAtLeast(w.conn, w.staging, 1)
	}
	if errors.Is(c.Err, io.EOF) || errors.Is(c.Err, io.ErrUnexpectedEOF) {
		c.N, c.Err = 0, nil
	}
}

func (w *portableWire) traffic() traffic {
	t := traffic{sent: w.socket.sent.Load(), received: w.socket.received.Load()}
	_ = w.raw.Control(func(fd uintptr) { t.queued = queuedBytes(int(fd)) })
	return t
}

func (w *portableWire) tcp() (s tcpState) {
	_ = w.raw.Control(func(fd uintptr) { s = readTCP(int(fd)) })
	return s
}

func (w *portableWire) gauge() pace.Gauge { return pace.Socket(w.socket) }

func (w *portableWire) hangUp(goodbye []byte) {
	if goodbye != nil {
		sayGoodbye(w.socket, w.conn, goodbye)
	}
	_ = w.socket.Close()
}

func (w *portableWire) close() {
	close(w.sends)
	close(w.receives)
}
