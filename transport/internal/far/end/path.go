package end

import (
	"errors"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far/wire"
)

const (
	// maxPaths leaves room for those that the near end has given up without our knowing.
	maxPaths = 3 * wire.MaxPaths
	// staleAfter is how far a path's silence may exceed that of the others.
	staleAfter = 30 * time.Second
	// readBytes is the memory for reads. Each path has a share, so that a dead one holds up no other.
	readBytes = 16 << 20
)

// path is a connection to the near end. A request is answered on each by which it has come.
type path struct {
	*wire.Conn
	reads   driver.Queue[*request] // that wait for memory
	reading atomic.Int64           // bytes of its share
	parted  bool
}

// join adds a path, from any goroutine.
func (s *server) join(stream io.ReadWriteCloser) {
	s.post(func() {
		if len(s.paths) == maxPaths {
			s.part(slices.MinFunc(s.paths, func(a, b *path) int { return a.Heard().Compare(b.Heard()) }))
		}
		p := &path{Conn: wire.NewConn(stream, s.packer, s.pacer, &s.traffic)}
		s.paths = append(s.paths, p)
		s.tellLost(p)
		go s.receive(p)
	})
}

func (s *server) part(p *path) {
	p.Close()
	p.parted = true
	s.paths = slices.DeleteFunc(s.paths, func(other *path) bool { return other == p })
}

// receive checks and expands a path's requests, off the loop.
func (s *server) receive(p *path) {
	for {
		f, err := p.Receive()
		var r *request
		if err == nil {
			if f.Type == wire.Pulse {
				s.budget.Set(f.Terms())
			}
			r, err = decodeRequest(f)
		}
		switch {
		case errors.Is(err, driver.ErrProtocol):
			s.post(func() { s.violated(p, err) })
			return
		case err != nil:
			s.post(func() { s.part(p) })
			return
		case r != nil:
			r.path = p
			s.post(func() { s.take(r) })
		}
	}
}

// violated tells the near end why the far end will not go on.
func (s *server) violated(p *path, err error) {
	p.Send(wire.Header{Type: wire.Failed}, wire.EncodeError(err))
	if !s.leaving {
		s.leave(driver.Drop, partingGrace)
	}
}

func (s *server) tendPaths() {
	var quiet time.Duration
	if d := s.side.Live(); d != nil {
		quiet = d.Health().Quiet
	}
	pulse := wire.FarPulse(quiet, s.pacer.State())
	for _, p := range s.paths {
		if heard := p.Heard(); heard.After(s.heardAt) {
			s.heardAt = heard
		}
	}
	for _, p := range slices.Clone(s.paths) {
		if s.heardAt.Sub(p.Heard()) > staleAfter || p.Queued() > 2*wire.MaxAhead {
			s.part(p)
		} else if p.Queued() == 0 {
			p.Send(pulse, nil)
		}
	}
}

// startReads starts the reads for which there is memory.
func (s *server) startReads() {
	for _, p := range s.paths {
		for p.reads.Len() > 0 && p.reading.Load() < readBytes/int64(len(s.paths)) {
			if r := p.reads.Pop(); r.ID >= s.floor {
				s.startRead(r)
			}
		}
	}
}

// readData is the Loan of a read's buffer to its reply.
type readData struct {
	*request
	length int64
	wake   func()
}

func (d readData) Borrow() ([]byte, bool) { return d.buffer[:d.length], true }

func (d readData) Return() {
	d.freeRead()
	d.wake()
}

func (r *request) freeRead() {
	wire.Recycle(r.buffer)
	r.path.reading.Add(-r.Length)
}
