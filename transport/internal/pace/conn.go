package pace

import (
	"context"
	"net"
	"sync"
	"syscall"
)

// Dial makes a connection that is read at the pace, for a protocol whose requests are not ours to time.
func (p *Pacer) Dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return conn, err
	}
	forget, closed := p.Watch(Socket(socket)), make(chan struct{})
	return &pacedConn{conn, p, closed, sync.OnceFunc(func() { forget(); close(closed) })}, nil
}

type pacedConn struct {
	net.Conn
	pacer  *Pacer
	closed chan struct{}
	leave  func()
}

func (c *pacedConn) Read(b []byte) (int, error) { return c.pacer.Read(c.Conn, b, c.closed) }

func (c *pacedConn) Close() error {
	c.leave()
	return c.Conn.Close()
}
