package demo

import (
	"net"
	"sync"
)

// link is a listener whose connections can be cut.
type link struct {
	net.Listener
	mu   sync.Mutex
	open []net.Conn
}

func (l *link) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err == nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.open = append(l.open, conn)
	}
	return conn, err
}

// cut ends every connection without a goodbye. New ones are still accepted.
func (l *link) cut() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, conn := range l.open {
		_ = conn.Close() // its client may have left already
	}
	l.open = nil
}
