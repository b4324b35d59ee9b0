// Package stream is the driver for standard input and output, FIFOs and character
// devices, which go only forward.
package stream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

const (
	chunkBytes = 1 << 20
	// A source can be read again from its start, for as long as no read has gone beyond headBytes.
	headBytes = 4 << 10
	// fifoPollInterval is how often a Connect looks for the other end of a FIFO.
	fifoPollInterval = 20 * time.Millisecond
)

// Endpoint is a stream, and how far it has come over all its generations.
type Endpoint struct {
	Path   string // empty for standard input or output
	offset int64
	head   []byte // as in stream
	lost   bool   // it was dropped in the middle of an op
}

// stream runs ops one after another on a pipe or the like.
//
// Nothing can portably interrupt a blocked read or write of an inherited
// descriptor. So the goroutine does its I/O on a buffer of its own, and a Drop
// abandons it, after which it touches neither an op's buffer nor the engine.
type stream struct {
	driver.Local
	gen      *driver.Generation
	endpoint *Endpoint
	file     *os.File
	late     *osfile.LateErrors // nil unless it leads to a file or a device
	ops      driver.Queue[driver.Op]
	calls    chan *driver.Call
	busy     bool

	// While busy, these belong to the goroutine.
	call  driver.Call
	op    driver.Op
	short int64
	chunk []byte
	ended bool // for good, though a terminal or a FIFO can be read on after its end
	// records is set for a character device. A tape fails a read that is shorter than its record.
	records bool

	mu        sync.Mutex
	offset    int64
	head      []byte // all that has been read, or nil
	working   bool   // the call is not yet in the mailbox
	abandoned bool
}

// Open is a driver.Opener.
func (e *Endpoint) Open(g *driver.Generation) (driver.Driver, driver.Info, error) {
	if e.lost {
		return nil, driver.Info{}, driver.Markf(driver.ErrUnusable, "%s was interrupted, and a stream cannot be wound back", g.Side.Name)
	}
	if !g.Side.Source && !g.Side.Writable {
		return nil, driver.Info{}, driver.Markf(driver.ErrUnusable, "%s is a stream, and cannot be read back", g.Side.Name)
	}
	fd, err := openDescriptor(g.Ctx, e.Path, g.Side.Source)
	if err != nil {
		return nil, driver.Info{}, driver.Markf(driver.ErrUnusable, "cannot open %s: %w", g.Side.Name, err)
	}
	info := driver.LocalInfo(driver.Stream, -1)
	info.ID = osfile.DiskID(fd)
	_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETPIPE_SZ, chunkBytes) // fewer wake-ups, where it is a pipe
	s := &stream{
		gen: g, endpoint: e, file: os.NewFile(uintptr(fd), "stream"),
		calls: make(chan *driver.Call, 1), chunk: make([]byte, chunkBytes), offset: e.offset, head: e.head,
	}
	if st, err := s.file.Stat(); err == nil {
		s.records = st.Mode()&os.ModeCharDevice != 0
	}
	if info.ID != "" {
		s.late = osfile.NewLateErrors(g.Loop, osfile.FilesystemOf(fd))
	}
	s.call = driver.Call{Owner: g, Done: s.done}
	go s.serve()
	return s, info, nil
}

// openDescriptor returns a descriptor of our own, on which, unlike on
// standard output, a broken pipe is an error and not the end of the process.
func openDescriptor(ctx context.Context, path string, reading bool) (int, error) {
	standard, access := unix.Stdin, unix.O_RDONLY
	if !reading {
		standard, access = unix.Stdout, unix.O_WRONLY
	}
	if path == "" || osfile.IsInherited(path, standard) {
		return osfile.Duplicate(standard)
	}
	var st unix.Stat_t
	isFIFO := unix.Stat(path, &st) == nil && st.Mode&unix.S_IFMT == unix.S_IFIFO
	for ctx.Err() == nil {
		fd, err := unix.Open(path, access|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
		if isFIFO && errors.Is(err, unix.ENXIO) { // no reader yet
			time.Sleep(fifoPollInterval)
			continue
		}
		// Until its first writer comes, a FIFO would read as empty.
		for err == nil && isFIFO && reading && ctx.Err() == nil {
			if n, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, int(fifoPollInterval.Milliseconds())); n > 0 {
				break
			}
		}
		return fd, err
	}
	return -1, ctx.Err()
}

func (s *stream) Start(op driver.Op) { s.ops.Push(op) }

func (s *stream) Push() bool {
	if !s.busy && s.ops.Len() > 0 {
		s.op, s.short, s.busy, s.working = s.ops.Pop(), 0, true, true
		s.call.Hand(s.calls)
	}
	return false
}

func (s *stream) done() {
	s.busy = false
	s.gen.Report(driver.Completion{Tag: s.op.Tag, Err: s.call.Err, Short: s.short})
}

func (s *stream) serve() {
	for c := range s.calls {
		c.Err = s.perform()
		s.attached(func() {
			s.working = false
			c.Post()
		})
	}
}

// attached runs f unless the stream has been abandoned, and reports whether it did.
func (s *stream) attached(f func()) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.abandoned {
		f()
	}
	return !s.abandoned
}

func (s *stream) perform() error {
	reading := s.gen.Side.Source
	switch op := &s.op; {
	case op.Kind == driver.Read && reading && (op.Offset >= s.offset || s.head != nil):
		return streamError("read", s.read(op.Offset, op.Buf))
	case op.Kind == driver.Write && !reading && op.Offset == s.offset:
		return streamError("write", s.write(op.Buf))
	case op.Kind == driver.Read && reading, op.Kind == driver.Write && !reading:
		return driver.Markf(syscall.ESPIPE, "the stream is at byte %d, and cannot go to byte %d", s.offset, op.Offset)
	case op.Kind == driver.Flush && s.late != nil && !reading:
		return streamError("flush", s.flush())
	case op.Kind == driver.Flush, op.Kind == driver.Lock:
		return nil
	}
	return driver.ErrUnsupported
}

func streamError(verb string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("cannot %s the stream: %w", verb, driver.Reason(err))
}

func (s *stream) read(offset int64, buf []byte) error {
	if offset < s.offset && !s.attached(func() { copy(buf, s.head[offset:]) }) {
		return syscall.ECANCELED
	}
	for end := offset + int64(len(buf)); s.offset < end; {
		if s.ended {
			s.short = end - max(s.offset, offset)
			return nil
		}
		at, stop := s.offset, end
		keeps := end <= headBytes && at == int64(len(s.head))
		if at < offset {
			stop = offset
		} else if keeps && s.records {
			stop = at + chunkBytes
		}
		n, err := s.file.Read(s.chunk[:min(stop-at, chunkBytes)])
		if !s.attached(func() {
			if s.offset += int64(n); at >= offset {
				copy(buf[at-offset:], s.chunk[:n])
			}
			if keeps {
				s.head = append(s.head, s.chunk[:n]...)
			} else {
				s.head = nil
			}
		}) {
			return syscall.ECANCELED
		}
		if s.ended = errors.Is(err, io.EOF); err != nil && !s.ended {
			return err
		}
	}
	return nil
}

// flush holds on to the descriptor, which a Drop may close meanwhile.
func (s *stream) flush() error {
	raw, err := s.file.SyscallConn()
	if err != nil {
		return err
	}
	if closed := raw.Control(func(fd uintptr) { err = s.late.Flush(int(fd)) }); closed != nil {
		return closed
	}
	return err
}

func (s *stream) write(buf []byte) error {
	if s.late != nil {
		s.late.Changing()
	}
	for len(buf) > 0 {
		var n int
		if !s.attached(func() { n = copy(s.chunk, buf) }) {
			return syscall.ECANCELED
		}
		n, err := s.file.Write(s.chunk[:n])
		s.attached(func() { s.offset += int64(n) })
		if err != nil {
			return err
		}
		buf = buf[n:]
	}
	return nil
}

func (s *stream) Interrupt(bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.abandoned = true
	s.endpoint.offset, s.endpoint.head, s.endpoint.lost = s.offset, s.head, s.busy
	if s.working {
		s.call.Abandon()
	}
}

func (s *stream) Close(cause error) error {
	close(s.calls)
	if err := s.file.Close(); err != nil && !s.gen.Side.Source {
		return s.gen.FailedToClose(err, cause)
	}
	return cause
}
