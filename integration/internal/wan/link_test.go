package wan

import (
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/integration/internal/testbed"
)

var short = Shape{BitsPerSecond: 100e6, RoundTrip: 2 * time.Millisecond}

func (h *host) do(work func() error) {
	h.bed.Must(visit(func() error { return unix.Setns(int(h.namespace.Fd()), unix.CLONE_NEWNET) }, work))
}

// connect returns the two ends of a new connection.
func connect(l *Link) (near, far net.Conn) {
	var listener net.Listener
	l.senders[ToNear].do(func() (err error) {
		listener, err = net.Listen("tcp4", FarAddress+":0")
		return err
	})
	defer listener.Close()
	l.senders[ToFar].do(func() (err error) {
		near, err = net.DialTimeout("tcp4", listener.Addr().String(), testbed.Patience)
		return err
	})
	far, err := listener.Accept()
	l.Far.Must(err)
	for _, end := range []net.Conn{near, far} {
		l.Far.Cleanup(func() { end.Close() })
		l.Far.Must(end.SetDeadline(time.Now().Add(testbed.Patience)))
	}
	return near, far
}

func send(l *Link, end net.Conn) {
	_, err := end.Write(make([]byte, 1000))
	l.Far.Must(err)
}

func receive(end net.Conn) error {
	_, err := io.ReadFull(end, make([]byte, 1000))
	return err
}

func awaitLoss(l *Link) {
	l.Far.Until("a loss", func() bool { return l.Traffic(ToFar).LostBytes >= 1000 })
}

func TestHostsHaveOneRouteAndDebiansTCP(t *testing.T) {
	b := testbed.Parallel(t)
	l := New(b, short)
	connect(l)
	for host, peer := range map[*testbed.Bed]string{b: FarAddress, l.Far: nearAddress} {
		if routes := host.Tool("ip", "route"); strings.Count(routes, "\n") != 1 || !strings.HasPrefix(routes, peer+" ") {
			t.Errorf("routes: %s", routes)
		}
		host.Launch(host.Command("ss", "-tin")).Expect(0).Says(`\bcubic\b`)
		host.Launch(host.Command("cat", "/proc/sys/net/ipv4/tcp_rmem")).Expect(0).Says(`\s6291456$`)
	}
}

func TestAConnectedSocketMayChooseItsCongestionControl(t *testing.T) {
	b := testbed.Parallel(t)
	near, _ := connect(New(b, short))
	socket, err := near.(*net.TCPConn).SyscallConn()
	b.Must(err)
	b.Must(socket.Control(func(fd uintptr) {
		err = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno")
	}))
	b.Must(err)
	b.Launch(b.Command("ss", "-tin")).Expect(0).Says(`\breno\b`)
}

func TestResetsReachBothEndsOfAnIdleConnection(t *testing.T) {
	l := New(testbed.Parallel(t), short)
	near, far := connect(l)
	l.Every(time.Millisecond, l.Reset)
	for _, end := range []net.Conn{near, far} {
		if err := receive(end); !errors.Is(err, unix.ECONNRESET) {
			t.Errorf("at %v: %v", end.LocalAddr(), err)
		}
	}
}

func TestAForgottenConnectionHearsNothingWhileANewOneWorks(t *testing.T) {
	l := New(testbed.Parallel(t), short)
	near, far := connect(l)
	l.After(ToFar, 1000, l.Forget)
	send(l, near)
	awaitLoss(l)

	newNear, newFar := connect(l)
	send(l, newNear)
	l.Far.Must(receive(newFar))
	if n := l.Connections(); n != 2 {
		t.Errorf("%d connections, want 2", n)
	}
	send(l, near)
	l.Reset()
	if err := receive(far); !errors.Is(err, unix.ECONNRESET) {
		t.Errorf("the forgotten connection's first news: %v", err)
	}
}

func TestAConnectionOutlivesABlackout(t *testing.T) {
	l := New(testbed.Parallel(t), short)
	near, far := connect(l)
	l.Blackout(time.Hour)
	send(l, near)
	awaitLoss(l)
	l.Blackout(0)
	l.Far.Must(receive(far))
	if traffic := l.Traffic(ToFar); traffic.OfferedBytes < 2000 {
		t.Errorf("the retransmission is not counted: %+v", traffic)
	}
}

func TestAFirewallLeavesOnePortOpen(t *testing.T) {
	l := New(testbed.Parallel(t), short)
	l.Firewall("22")
	dial := func(port string, patience time.Duration) (err error) {
		l.senders[ToFar].do(func() error {
			_, err = net.DialTimeout("tcp4", net.JoinHostPort(FarAddress, port), patience)
			return nil
		})
		return err
	}
	// Nothing listens, so a packet that gets through is refused.
	if err := dial("22", testbed.Patience); !errors.Is(err, unix.ECONNREFUSED) {
		t.Errorf("the open port: %v", err)
	}
	l.Far.Until("a lost attempt", func() bool {
		if err := dial("23", 50*time.Millisecond); errors.Is(err, unix.ECONNREFUSED) {
			t.Fatalf("another port: %v", err)
		}
		return l.Traffic(ToFar).LostBytes > 0
	})
}
