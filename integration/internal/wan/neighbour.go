package wan

import (
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// pingInterval is the pause between two pings.
const pingInterval = 50 * time.Millisecond

// inside runs work, which may make sockets, on a host.
func (h *host) inside(work func() error) {
	h.bed.Helper()
	h.bed.Must(visit(func() error { return os.NewSyscallError("setns", unix.Setns(int(h.namespace.Fd()), unix.CLONE_NEWNET)) }, work))
}

// Upload is somebody else's TCP connection, which sends as fast as it can.
type Upload struct {
	received atomic.Int64
	// End stops it, as the test's end does.
	End func()
}

// Received counts the bytes that have arrived.
func (u *Upload) Received() int64 { return u.received.Load() }

// Write counts.
func (u *Upload) Write(b []byte) (int, error) {
	u.received.Add(int64(len(b)))
	return len(b), nil
}

// Upload starts one.
func (l *Link) Upload(way Direction) *Upload {
	var listener net.Listener
	var sender net.Conn
	l.senders[way.reverse()].inside(func() (err error) {
		listener, err = net.Listen("tcp4", [2]string{ToFar: FarAddress, ToNear: nearAddress}[way]+":0")
		return err
	})
	defer func() { _ = listener.Close() }()
	l.senders[way].inside(func() (err error) {
		sender, err = net.DialTimeout("tcp4", listener.Addr().String(), time.Minute)
		return err
	})
	receiver, err := listener.Accept()
	l.Far.Must(err)
	var both sync.WaitGroup
	u := &Upload{End: func() {
		_ = sender.(*net.TCPConn).SetLinger(0) // it may be closed already
		_, _ = sender.Close(), receiver.Close()
		both.Wait()
	}}
	both.Go(func() { _, _ = io.Copy(u, receiver) })
	both.Go(func() {
		for data, err := make([]byte, 64<<10), error(nil); err == nil; {
			_, err = sender.Write(data)
		}
	})
	l.Far.Cleanup(u.End)
	return u
}

// Ping sends datagrams there and back for a while, and returns the round trips of those that return.
func (l *Link) Ping(span time.Duration) (roundTrips []time.Duration) {
	var far net.PacketConn
	var near net.Conn
	l.senders[ToNear].inside(func() (err error) {
		far, err = net.ListenPacket("udp4", FarAddress+":0")
		return err
	})
	l.senders[ToFar].inside(func() (err error) {
		near, err = net.Dial("udp4", far.LocalAddr().String())
		return err
	})
	var echo sync.WaitGroup
	defer echo.Wait()
	defer func() { _, _ = near.Close(), far.Close() }()
	echo.Go(func() {
		for b := make([]byte, 8); ; {
			_, from, err := far.ReadFrom(b)
			if err != nil {
				return
			}
			_, _ = far.WriteTo(b, from) // as if it were lost
		}
	})
	for began := time.Now(); time.Since(began) < span; time.Sleep(pingInterval) {
		b := wire.AppendUint64(nil, uint64(time.Since(began)))
		_ = near.SetDeadline(time.Now().Add(time.Second))
		_, _ = near.Write(b) // the read tells
		if _, err := near.Read(b); err == nil {
			roundTrips = append(roundTrips, time.Since(began)-time.Duration(wire.Uint64(b)))
		}
	}
	return roundTrips
}
