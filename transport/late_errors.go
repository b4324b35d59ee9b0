package transport

import (
	"errors"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"
)

// lateErrors finds the failure of a write that has already returned. FUSE and
// network filesystems tell of it once, to one descriptor, in answer to whatever
// comes next there: a sync, a close or another write. So flush must run alone.
type lateErrors struct {
	// spawns is set on FUSE, where a child that closes its copy of a descriptor
	// gets the answer that was meant for us.
	spawns *spawnCounter

	unflushed    bool  // there were changes since the last flush
	spawnsBefore int64 // the first of those
	doubt        error // an answer since the last flush that may be another write's
}

var errSwallowed = markf(syscall.EIO, "a command was started meanwhile, which on FUSE can hide the failure of a write")

func newLateErrors(e *engine, fs filesystem) *lateErrors {
	if fs == unix.FUSE_SUPER_MAGIC {
		return &lateErrors{spawns: &e.spawns}
	}
	return new(lateErrors)
}

// changing is called before each change to the data.
func (l *lateErrors) changing() {
	if !l.unflushed && l.spawns != nil {
		l.spawnsBefore = l.spawns.finished.Load()
	}
	l.unflushed = true
}

// answered takes the outcome of a change. A refusal concerns no other.
func (l *lateErrors) answered(err error) {
	switch errno, _ := errors.AsType[syscall.Errno](err); errno {
	case 0, syscall.ENOTSUP, syscall.EINVAL, syscall.EXDEV, syscall.ENOSYS:
	default:
		l.suspect(errno)
	}
}

func (l *lateErrors) suspect(err error) {
	if l.doubt == nil {
		l.doubt = err
	}
}

// flush makes durable what the descriptors have carried, and fails if any of it
// may be lost since the last flush. It passes over those that are -1.
func (l *lateErrors) flush(fds ...int) error {
	for _, fd := range fds {
		if fd >= 0 {
			l.suspect(uninterrupted(closeCopy, fd))
			l.suspect(uninterrupted(unix.Fdatasync, fd))
		}
	}
	if l.unflushed && l.spawns != nil && l.spawns.settled() != l.spawnsBefore {
		l.suspect(errSwallowed)
	}
	err := l.doubt
	l.doubt, l.unflushed = nil, false
	return err
}

// closeCopy asks what a close would say, and leaves fd open.
func closeCopy(fd int) error {
	fd, err := duplicate(fd)
	if err != nil {
		return err
	}
	return unix.Close(fd)
}

func uninterrupted(call func(fd int) error, fd int) error {
	for {
		if err := call(fd); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// spawnCounter counts the subprocesses that an engine has tried to start.
type spawnCounter struct {
	mu       sync.RWMutex // shared by the starts under way
	finished atomic.Int64
}

func (c *spawnCounter) count(start func()) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	start()
	c.finished.Add(1)
}

// settled waits for the starts under way, and returns the count.
func (c *spawnCounter) settled() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.finished.Load()
}
