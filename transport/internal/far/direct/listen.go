package direct

import (
	"crypto/rand"
	"crypto/subtle"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"
)

const (
	// knockBytes is the length of the secret with which a connection must begin.
	// It only spares the far end a stranger's handshake; the keys do the rest.
	knockBytes = 16
	// maxWaiting bounds the connections that have yet to knock, and again those in their handshake.
	maxWaiting  = 128
	acceptPause = 50 * time.Millisecond
)

// NewKnock makes such a secret. That is for the near end to do: a far end, which
// names the address, could otherwise have words of its own sent to any port here.
func NewKnock() []byte {
	knock := make([]byte, knockBytes)
	_, _ = rand.Read(knock) // it cannot fail
	return knock
}

// Listener admits one near end.
type Listener struct {
	knock    []byte
	listener *net.TCPListener
	// A flood that does not know the knock cannot push a handshake out.
	knocking, shaking room
}

// room holds connections that are not admitted yet. When it is full, the oldest goes.
type room struct {
	mu    sync.Mutex
	conns []*net.TCPConn
}

func (r *room) enter(conn *net.TCPConn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.conns) == maxWaiting {
		_ = r.conns[0].Close()
		r.conns = slices.Delete(r.conns, 0, 1)
	}
	r.conns = append(r.conns, conn)
}

func (r *room) leave(conn *net.TCPConn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.conns = slices.DeleteFunc(r.conns, func(c *net.TCPConn) bool { return c == conn })
}

// Listen takes the first free port of a range on one address. Port 0 is any.
func Listen(address netip.Addr, first, last uint16, knock []byte) (l *Listener, err error) {
	l = &Listener{knock: knock}
	for port := int(first); port <= int(max(first, last)); port++ {
		if l.listener, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.AddrPortFrom(address, uint16(port)))); err == nil {
			return l, nil
		}
	}
	return nil, err
}

// Address is where it listens.
func (l *Listener) Address() string { return l.listener.Addr().String() }

// Close ends Serve.
func (l *Listener) Close() { _ = l.listener.Close() }

// Serve calls admit, concurrently, with each connection whose peer holds peerKey.
func (l *Listener) Serve(key Key, peerKey []byte, congestion string, admit func(*Conn)) {
	config := key.config(peerKey)
	for {
		conn, err := l.listener.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(acceptPause) // out of descriptors, or a connection that failed early
			continue
		}
		l.knocking.enter(conn)
		go func() {
			if c := l.examine(conn, config); c != nil {
				tune(conn, congestion)
				admit(c)
			} else {
				_ = conn.Close()
			}
		}()
	}
}

func (l *Listener) examine(conn *net.TCPConn, config *tls.Config) *Conn {
	_ = conn.SetDeadline(time.Now().Add(handshakeTimeout)) // on a closed socket, the I/O fails too
	var knock [knockBytes]byte
	_, err := io.ReadFull(conn, knock[:])
	if l.knocking.leave(conn); err != nil || subtle.ConstantTimeCompare(knock[:], l.knock) != 1 {
		return nil
	}
	l.shaking.enter(conn)
	defer l.shaking.leave(conn)
	s := newSocket(conn)
	c := &Conn{tls.Server(s, config), s}
	if c.tls.Handshake() != nil || conn.SetDeadline(time.Time{}) != nil {
		return nil
	}
	return c
}
