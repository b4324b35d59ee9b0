package transport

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
)

const (
	streamChunkBytes = 1 << 20
	// fifoPollInterval is how often a Connect looks for the other end of a FIFO.
	fifoPollInterval = 20 * time.Millisecond
)

// streamPlace is how far a stream has come, over all its generations.
type streamPlace struct {
	offset int64
	lost   bool // it was dropped in the middle of an op
}

// stream runs ops one after another on a pipe or the like.
//
// Nothing can portably interrupt a blocked read or write of an inherited
// descriptor. So the goroutine does its I/O on a buffer of its own, and a Drop
// abandons it, after which it touches neither an op's buffer nor the engine.
type stream struct {
	local
	file  *os.File
	late  *lateErrors // nil unless it leads to a file or a device
	ops   queue[Op]
	calls chan *call
	busy  bool

	// While busy, these belong to the goroutine.
	call  call
	op    Op
	short int64
	chunk []byte
	ended bool // for good, though a terminal or a FIFO can be read on after its end

	mu        sync.Mutex
	offset    int64
	working   bool // the call is not yet in the mailbox
	abandoned bool
}

func openStream(g *generation) (backend, Info, error) {
	if g.side.stream.lost {
		return nil, Info{}, markf(ErrUnusable, "%s was interrupted, and a stream cannot be wound back", g.side.endpoint)
	}
	if g.side.name == Destination && g.engine.config.ReadOnlyDestination {
		return nil, Info{}, markf(ErrUnusable, "%s is a stream, and cannot be read back", g.side.endpoint)
	}
	fd, err := streamDescriptor(g.ctx, g.side)
	if err != nil {
		return nil, Info{}, markf(ErrUnusable, "cannot open %s: %w", g.side.endpoint, err)
	}
	info := localInfo(Stream, -1)
	info.ID = diskID(fd)
	_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETPIPE_SZ, streamChunkBytes) // fewer wake-ups, where it is a pipe
	s := &stream{
		local: local{g}, file: os.NewFile(uintptr(fd), "stream"),
		calls: make(chan *call, 1), chunk: make([]byte, streamChunkBytes), offset: g.side.stream.offset,
	}
	if info.ID != "" {
		s.late = newLateErrors(g.engine, filesystemOf(fd))
	}
	s.call = call{owner: g, done: s.done}
	go s.serve()
	return s, info, nil
}

// streamDescriptor returns a descriptor of our own, on which, unlike on
// standard output, a broken pipe is an error and not the end of the process.
func streamDescriptor(ctx context.Context, s *side) (int, error) {
	standard, access := unix.Stdin, unix.O_RDONLY
	if s.name == Destination {
		standard, access = unix.Stdout, unix.O_WRONLY
	}
	path := s.endpoint.Path()
	if s.endpoint.form == formStandard || isInherited(path, standard) {
		return duplicate(standard)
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
		for err == nil && isFIFO && s.name == Source && ctx.Err() == nil {
			if n, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, int(fifoPollInterval.Milliseconds())); n > 0 {
				break
			}
		}
		return fd, err
	}
	return -1, ctx.Err()
}

func duplicate(fd int) (int, error) { return unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 3) }

func (s *stream) start(op *Op) { s.ops.push(*op) }

func (s *stream) push() bool {
	if !s.busy && s.ops.len() > 0 {
		s.op, s.short, s.busy, s.working = s.ops.pop(), 0, true, true
		s.call.hand(s.calls)
	}
	return false
}

func (s *stream) done() {
	s.busy = false
	s.gen.report(Completion{Tag: s.op.Tag, Err: s.call.err, Short: s.short})
}

func (s *stream) serve() {
	for c := range s.calls {
		c.err = s.perform()
		s.attached(func() {
			s.working = false
			s.gen.engine.mail.post(c)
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
	reading := s.gen.side.name == Source
	switch op := &s.op; {
	case op.Kind == Read && reading && op.Offset >= s.offset:
		return streamError("read", s.read(op.Offset, op.Buf))
	case op.Kind == Write && !reading && op.Offset == s.offset:
		return streamError("write", s.write(op.Buf))
	case op.Kind == Read && reading, op.Kind == Write && !reading:
		return markf(syscall.ESPIPE, "the stream is at byte %d, and cannot go to byte %d", s.offset, op.Offset)
	case op.Kind == Flush && s.late != nil && !reading:
		return streamError("flush", s.flush())
	case op.Kind == Flush, op.Kind == Lock:
		return nil
	}
	return errUnsupported
}

func streamError(verb string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("cannot %s the stream: %w", verb, reason(err))
}

func (s *stream) read(offset int64, buf []byte) error {
	for end := offset + int64(len(buf)); s.offset < end; {
		if s.ended {
			s.short = end - max(s.offset, offset)
			return nil
		}
		at, stop := s.offset, end
		if at < offset {
			stop = offset
		}
		n, err := s.file.Read(s.chunk[:min(stop-at, streamChunkBytes)])
		if !s.attached(func() {
			if s.offset += int64(n); at >= offset {
				copy(buf[at-offset:], s.chunk[:n])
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
	if closed := raw.Control(func(fd uintptr) { err = s.late.flush(int(fd)) }); closed != nil {
		return closed
	}
	return err
}

func (s *stream) write(buf []byte) error {
	if s.late != nil {
		s.late.changing()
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

func (s *stream) interrupt(bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.abandoned = true
	s.gen.side.stream = streamPlace{offset: s.offset, lost: s.busy}
	if s.working {
		s.gen.pending--
	}
}

func (s *stream) close(cause error) error {
	close(s.calls)
	if err := s.file.Close(); err != nil && s.gen.side.name == Destination {
		return s.gen.failedToClose(err, cause)
	}
	return cause
}
