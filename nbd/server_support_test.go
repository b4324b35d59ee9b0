package nbd

import (
	"bytes"
	"context"
	"net"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
)

// disk is a Backend in memory. It panics if the server breaks Backend's contract.
type disk struct {
	mu      sync.Mutex
	data    []byte
	flushes atomic.Int64
	noHoles atomic.Int64
	// before, if set, runs ahead of each read and write, and can fail it.
	before func(ctx context.Context, offset int64) error
}

func newDisk(size int) *disk { return &disk{data: make([]byte, size)} }

func (d *disk) move(ctx context.Context, p []byte, offset int64, to, from []byte) error {
	if end := offset + int64(len(p)); len(p) == 0 || end > int64(len(d.data)) || offset>>20 != (end-1)>>20 {
		panic("bad piece")
	}
	if d.before != nil {
		if err := d.before(ctx, offset); err != nil {
			return err
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	copy(to, from)
	return nil
}

func (d *disk) ReadAt(ctx context.Context, p []byte, offset int64) error {
	return d.move(ctx, p, offset, p, d.data[offset:])
}

func (d *disk) WriteAt(ctx context.Context, p []byte, offset int64) error {
	return d.move(ctx, p, offset, d.data[offset:], p)
}

func (d *disk) Zero(_ context.Context, offset, length int64, noHole bool) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	clear(d.data[offset : offset+length])
	if noHole {
		d.noHoles.Add(1)
	}
	return nil
}

func (d *disk) Trim(ctx context.Context, offset, length int64) error {
	return d.Zero(ctx, offset, length, false)
}

func (d *disk) Flush(context.Context) error {
	d.flushes.Add(1)
	return nil
}

// Extents answers page by page, for 1 MiB whatever was asked.
func (d *disk) Extents(_ context.Context, offset, _ int64) (extents []Extent, _ error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	var zeroes [4096]byte
	for end := min(offset+1<<20, int64(len(d.data))); offset < end; {
		n := pieceLength(offset, end-offset, 4096)
		extents = append(extents, Extent{n, bytes.Equal(d.data[offset:offset+n], zeroes[:n])})
		offset += n
	}
	return extents, nil
}

// gate holds reads and writes in a disk's first MiB until it opens.
type gate struct {
	waiting atomic.Int64
	open    chan struct{}
}

func (d *disk) gate() *gate {
	g := &gate{open: make(chan struct{})}
	d.before = func(ctx context.Context, offset int64) error {
		if offset >= 1<<20 {
			return nil
		}
		g.waiting.Add(1)
		defer g.waiting.Add(-1)
		select {
		case <-g.open:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return g
}

func (g *gate) await(t *testing.T, n int) {
	t.Helper()
	eventually(t, "requests wait in the backend", func() bool { return g.waiting.Load() == int64(n) })
}

type testServer struct {
	*Server
	socket string
	drops  chan error
}

func startServer(t *testing.T, d *disk, config ServerConfig) *testServer {
	s := &testServer{socket: filepath.Join(shortDir(t), "s"), drops: make(chan error, 1000)}
	config.Backend, config.Size = d, int64(len(d.data))
	config.OnDrop = func(_ net.Addr, cause error) { s.drops <- cause }
	s.Server = NewServer(config)
	l, err := net.Listen("unix", s.socket)
	must(t, err)
	served := make(chan error)
	go func() { served <- s.Serve(l) }()
	t.Cleanup(func() {
		_ = s.Shutdown(t.Context()) // which has ended, so nothing is waited for
		must(t, <-served)
		s.wantNothingHeld(t)
	})
	return s
}

func (s *Server) wantNothingHeld(t *testing.T) {
	if s.memory.used != [len(s.memory.used)]uint16{} || len(s.shared) != 0 || s.Clients() != 0 {
		t.Errorf("still held: units %x, %d requests, %d clients", s.memory.used, len(s.shared), s.Clients())
	}
}

// framings connect with each of the two kinds of reply.
var framings = map[string]func(*testing.T, string) *client{
	"structured": func(t *testing.T, socket string) *client { return connect(t, socket, Options{Allocation: true}) },
	"simple": func(t *testing.T, socket string) *client {
		h := handshake{conn: dial(t, socket), unsent: wire(u32(0)), padded: true}
		must(t, h.read(make([]byte, len(greeting))))
		must(t, h.exportName())
		return newClient(t, h.conn, h.export)
	},
}

func eachFraming(t *testing.T, test func(t *testing.T, open func(*testing.T, string) *client)) {
	for name, open := range framings {
		t.Run(name, func(t *testing.T) { test(t, open) })
	}
}

func ask(opt option, body ...any) []byte {
	b := wire(body...)
	return wire("IHAVEOPT", u32(opt), u32(len(b)), b)
}

func request(kind Command, offset, length int64) []byte {
	return simple.AppendRequest(nil, command(kind, offset, length).Request)
}

func say(t *testing.T, conn net.Conn, parts ...any) {
	t.Helper()
	_, err := conn.Write(wire(parts...))
	must(t, err)
}
