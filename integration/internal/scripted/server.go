// Package scripted is an NBD server that a test can make misbehave. It shares
// no code with package nbd, so the two cannot agree on a mistake.
package scripted

import (
	"net"
	"os"
	"sync"

	"nbdcpy/integration/internal/testbed"
)

// Transmission flags, for Config.Flags.
const (
	CanFlush     = 1 << 2
	CanFUA       = 1 << 3
	CanZero      = 1 << 6
	CanDF        = 1 << 7
	CanMultiConn = 1 << 8
)

// Config describes a Server. By default it has structured replies and
// base:allocation, and does as it is asked.
type Config struct {
	Flags uint16
	// Oldstyle has no negotiation.
	Oldstyle bool
	// Antique refuses every option but NBD_OPT_EXPORT_NAME.
	Antique bool
	// Mapless has structured replies without base:allocation.
	Mapless bool
	// Extended accepts extended headers.
	Extended bool
	// Greeting, if set, is sent in place of the whole handshake.
	Greeting []byte
	// Script sees each request first, and returns true if it has dealt with it.
	// Calls for one connection come one at a time.
	Script func(*Request) bool
}

// Server exports an image through a cache, which only FLUSH and FUA write back.
type Server struct {
	URI, Socket string

	bed    *testbed.Bed
	config Config
	image  string
	size   int64

	mu          sync.Mutex
	cache       []byte
	dirty       [][2]int64
	connections []net.Conn
	closed      bool
}

// Start serves a small image until the test ends.
func Start(b *testbed.Bed, image string, config Config) *Server {
	b.Helper()
	s := &Server{Socket: b.Path(".sock"), bed: b, config: config, image: image, size: b.Size(image)}
	s.URI = testbed.UnixURI(s.Socket)
	s.LoseCache()
	listener, err := net.Listen("unix", s.Socket)
	b.Must(err)
	var tasks sync.WaitGroup
	tasks.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil || !s.admit(conn) {
				return
			}
			tasks.Go(func() { (&session{server: s, conn: conn}).run() })
		}
	})
	b.Cleanup(func() {
		_ = listener.Close()
		s.hangUp()
		tasks.Wait()
	})
	return s
}

func (s *Server) admit(conn net.Conn) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		_ = conn.Close()
		return false
	}
	s.connections = append(s.connections, conn)
	return true
}

func (s *Server) hangUp() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	for _, conn := range s.connections {
		_ = conn.Close()
	}
}

// Connections counts all that the server has accepted.
func (s *Server) Connections() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.connections)
}

// LoseCache forgets every write that has not reached the image.
func (s *Server) LoseCache() {
	s.mu.Lock()
	defer s.mu.Unlock()
	var err error
	if s.cache, err = os.ReadFile(s.image); err != nil {
		s.bed.Errorf("%v", err)
	}
	s.dirty = nil
}

func (s *Server) read(offset, length int64) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return append([]byte(nil), s.cache[offset:offset+length]...)
}

func (s *Server) write(offset int64, data []byte, through bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	copy(s.cache[offset:], data)
	if through {
		s.bed.Poke(s.image, offset, data)
	} else {
		s.dirty = append(s.dirty, [2]int64{offset, offset + int64(len(data))})
	}
}

func (s *Server) flush() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, span := range s.dirty {
		s.bed.Poke(s.image, span[0], s.cache[span[0]:span[1]])
	}
	s.dirty = nil
}
