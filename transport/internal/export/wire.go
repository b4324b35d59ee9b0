package export

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
	"nbdcpy/transport/internal/pace"
)

// wire moves a link's bytes. It is all that differs between the engines.
type wire interface {
	// send starts to send the buffers, and finishes c with the count sent. The
	// slice stays untouched until then.
	send(c *driver.Call, buffers [][]byte)
	// receive starts to fill direct, which may be empty, and after it staging,
	// and finishes c with the count received: zero if the server has hung up.
	receive(c *driver.Call, direct, staging []byte)
	// traffic asks the kernel how far the bytes have come.
	traffic() traffic
	tcp() tcpState
	gauge() pace.Gauge
	// hangUp makes outstanding calls return. It sends the goodbye, if there is
	// one, and otherwise throws away what has not been sent.
	hangUp(goodbye []byte)
	close()
}

// traffic counts a socket's bytes.
type traffic struct {
	sent, received int64 // to and from the kernel, ever
	queued         int64 // sent, and not yet taken by the peer
}

func queuedBytes(fd int) int64 {
	n, _ := unix.IoctlGetUint32(fd, unix.SIOCOUTQ)
	return int64(n)
}

// message is the argument of a sendmsg or recvmsg.
type message struct {
	header  unix.Msghdr
	vectors []unix.Iovec
}

func (m *message) describe(buffers ...[]byte) *unix.Msghdr {
	m.vectors = m.vectors[:0]
	for _, b := range buffers {
		if len(b) > 0 {
			vector := unix.Iovec{Base: &b[0]}
			vector.SetLen(len(b))
			m.vectors = append(m.vectors, vector)
		}
	}
	m.header = unix.Msghdr{Iov: &m.vectors[0]}
	m.header.SetIovlen(len(m.vectors))
	return &m.header
}

// ringWire is a plain socket on the ring.
type ringWire struct {
	ring    *driver.Ring
	fd      int
	out, in message
	counted *traffic // by the link, which sees every count as it comes
}

// newRingWire takes the socket away from the Go runtime's poller.
func newRingWire(r *driver.Ring, s *socket, counted *traffic) (*ringWire, error) {
	defer func() { _ = s.Close() }()
	w := &ringWire{ring: r, counted: counted}
	raw, err := s.SyscallConn()
	if err != nil {
		return nil, err
	}
	if closed := raw.Control(func(fd uintptr) { w.fd, err = osfile.Duplicate(int(fd)) }); closed != nil {
		return nil, closed
	}
	if err != nil {
		return nil, err
	}
	// On a non-blocking socket, older rings answer EAGAIN and do not wait.
	if err := unix.SetNonblock(w.fd, false); err != nil {
		w.close()
		return nil, err
	}
	return w, nil
}

func (w *ringWire) send(c *driver.Call, buffers [][]byte) {
	w.ring.SQE(c).PrepSendmsg(w.fd, w.out.describe(buffers...), unix.MSG_NOSIGNAL)
}

func (w *ringWire) receive(c *driver.Call, direct, staging []byte) {
	w.ring.SQE(c).PrepRecvmsg(w.fd, w.in.describe(direct, staging), 0)
}

func (w *ringWire) traffic() traffic {
	return traffic{w.counted.sent, w.counted.received, queuedBytes(w.fd)}
}

func (w *ringWire) tcp() tcpState { return readTCP(w.fd) }

func (w *ringWire) gauge() pace.Gauge {
	var tcp pace.TCP
	return func() pace.Reading { return tcp.Read(w.fd) }
}

// hangUp needs no cancellation, which can miss: on a socket that is shut down,
// every request returns at once, also one that has yet to be submitted.
func (w *ringWire) hangUp(goodbye []byte) {
	if goodbye != nil {
		_ = setAbortive(w.fd, false)
		_ = unix.Send(w.fd, goodbye, unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL)
	} else {
		// Connecting to AF_UNSPEC resets TCP now, where a shutdown alone would
		// go on sending what is queued. A Unix socket just refuses it.
		var nowhere unix.RawSockaddr
		_, _, _ = unix.Syscall(unix.SYS_CONNECT, uintptr(w.fd), uintptr(unsafe.Pointer(&nowhere)), unsafe.Sizeof(nowhere))
	}
	_ = unix.Shutdown(w.fd, unix.SHUT_RDWR)
}

func (w *ringWire) close() { osfile.CloseQuietly(w.fd) }
