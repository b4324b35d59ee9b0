package transport

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

const (
	// minLoanBytes is the size below which a copy is cheaper than a loan.
	minLoanBytes = 128 << 10
	pipeBytes    = 1 << 20
	// maxCopiedBytes bounds the other buffers, headers mostly, that go with loans.
	maxCopiedBytes = 16 << 10
)

// lender sends payloads down a Unix socket without copying them: the arena's
// pages go through a pipe into the socket's queue, and the server reads them
// from there. The ring has no such operation for Unix sockets, so this makes
// its own system calls, none of which blocks.
//
// A lent page must not change until the server has read it. An answer proves
// that. Without one, recall must be called before the buffer is used again: the
// queue outlives our end of the socket, and the server may still act on it.
type lender struct {
	arena        []byte
	socket, sink int
	pipe         [2]int
	vector       [1]unix.Iovec
}

// newLender returns nil where loans are not to be had, or gain nothing: over
// loopback TCP they are slower than copies.
func newLender(arena []byte, socket int) *lender {
	if domain, err := unix.GetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_DOMAIN); err != nil || domain != unix.AF_UNIX {
		return nil
	}
	l := &lender{arena: arena, socket: socket}
	var err error
	if l.sink, err = unix.Open(os.DevNull, unix.O_WRONLY|unix.O_CLOEXEC, 0); err != nil {
		return nil
	}
	if unix.Pipe2(l.pipe[:], unix.O_CLOEXEC|unix.O_NONBLOCK) != nil {
		closeQuietly(l.sink)
		return nil
	}
	_, _ = unix.FcntlInt(uintptr(l.pipe[0]), unix.F_SETPIPE_SZ, pipeBytes) // a small pipe only takes more calls
	return l
}

// pages returns the whole pages of b, if b is in the arena.
func (l *lender) pages(b []byte) []byte {
	if address(b)-address(l.arena) >= uintptr(len(l.arena)) {
		return nil
	}
	b = b[min(int(-address(b)%uintptr(pageBytes)), len(b)):]
	return b[:int64(len(b))/pageBytes*pageBytes]
}

func (l *lender) lendable(b []byte) bool { return len(b) >= minLoanBytes && len(l.pages(b)) == len(b) }

// send sends as much of the buffers as the socket takes at once, and returns
// the count. It leaves the rest, and any error, to an ordinary send.
func (l *lender) send(buffers [][]byte) (sent int, err error) {
	if i := slices.IndexFunc(buffers, func(b []byte) bool { return len(b) > maxCopiedBytes && !l.lendable(b) }); i >= 0 {
		buffers = buffers[:i]
	}
	if !slices.ContainsFunc(buffers, l.lendable) || unix.SetNonblock(l.socket, true) != nil {
		return 0, nil
	}
	piped, flowing := 0, true
	drain := func() {
		n := splice(l.pipe[0], l.socket, piped)
		sent, piped, flowing = sent+n, piped-n, n == piped && n > 0
	}
	for _, b := range buffers {
		for flowing && len(b) > 0 {
			n := l.fill(b)
			if b, piped = b[n:], piped+n; len(b) > 0 {
				drain()
			}
		}
	}
	if flowing {
		drain()
	}
	if splice(l.pipe[0], l.sink, piped) != piped {
		err = errors.New("cannot empty a pipe")
	}
	return sent, errors.Join(err, unix.SetNonblock(l.socket, false))
}

// fill puts the start of b in the pipe, and returns how much.
func (l *lender) fill(b []byte) (n int) {
	if len(l.pages(b)) == len(b) {
		l.vector[0].Base = &b[0]
		l.vector[0].SetLen(len(b))
		n, _ = unix.Vmsplice(l.pipe[1], l.vector[:], unix.SPLICE_F_NONBLOCK)
	} else {
		n, _ = unix.Write(l.pipe[1], b)
	}
	return max(n, 0)
}

// splice moves up to n bytes without waiting, and returns how many.
func splice(from, to, n int) (moved int) {
	for moved < n {
		step, err := unix.Splice(from, nil, to, nil, n-moved, unix.SPLICE_F_NONBLOCK)
		if err != nil || step <= 0 {
			break
		}
		moved += int(step)
	}
	return moved
}

// recall gives a payload new pages with the same bytes, and leaves the old ones
// to whoever still holds them. Nothing may read the payload meanwhile.
func (l *lender) recall(payload []byte) {
	pages := l.pages(payload)
	if len(pages) == 0 {
		return
	}
	saved := slices.Clone(pages)
	if err := unix.Madvise(pages, unix.MADV_DONTNEED); err != nil {
		panic(fmt.Sprintf("transport: cannot take back lent pages: %v", err))
	}
	copy(pages, saved)
}

func (l *lender) close() {
	for _, fd := range [...]int{l.pipe[0], l.pipe[1], l.sink} {
		closeQuietly(fd)
	}
}
