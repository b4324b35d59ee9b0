package export

import (
	"sync"
	"sync/atomic"
	"time"
)

// corkBytes is how many bytes of TLS records share a system call.
const corkBytes = 256 << 10

// socket is a connection below any TLS. It counts the bytes that pass, and
// during the handshake bounds each silence.
type socket struct {
	Conn
	timeout        time.Duration
	sent, received atomic.Int64

	mu     sync.Mutex // TLS may write while it reads
	corked bool
	held   []byte
}

func (s *socket) Read(b []byte) (int, error) {
	s.renewDeadline()
	n, err := s.Conn.Read(b)
	s.received.Add(int64(n))
	return n, err
}

func (s *socket) Write(b []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.held = append(s.held, b...)
	if s.corked && len(s.held) < corkBytes {
		return len(b), nil
	}
	return len(b), s.flushLocked()
}

// cork has small writes gather until it is called with false.
func (s *socket) cork(on bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.corked = on; len(s.held) == 0 {
		return nil
	}
	return s.flushLocked()
}

func (s *socket) flushLocked() error {
	s.renewDeadline()
	n, err := s.Conn.Write(s.held)
	s.sent.Add(int64(n))
	s.held = s.held[:0]
	return err
}

func (s *socket) renewDeadline() {
	if s.timeout > 0 {
		_ = s.SetDeadline(time.Now().Add(s.timeout)) // on a closed socket, the I/O fails too
	}
}
