package osfile

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
)

// LateErrors finds the failure of a write that has already returned. FUSE and
// network filesystems tell of it once, to one descriptor, in answer to whatever
// comes next there: a sync, a close or another write. So Flush must run alone.
type LateErrors struct {
	// spawns is set on FUSE, where a child that closes its copy of a descriptor
	// gets the answer that was meant for us.
	spawns *driver.SpawnCounter

	unflushed    bool  // there were changes since the last flush
	spawnsBefore int64 // the first of those
	doubt        error // an answer since the last flush that may be another write's
}

// ErrSwallowed fails a flush that cannot know whether a write was lost.
var ErrSwallowed = driver.Markf(syscall.EIO, "a command was started meanwhile, which on FUSE can hide the failure of a write")

// NewLateErrors returns the watch for one file on fs.
func NewLateErrors(loop *driver.Loop, fs Filesystem) *LateErrors {
	if fs == unix.FUSE_SUPER_MAGIC {
		return &LateErrors{spawns: &loop.Spawns}
	}
	return new(LateErrors)
}

// Changing is called before each change to the data.
func (l *LateErrors) Changing() {
	if !l.unflushed && l.spawns != nil {
		l.spawnsBefore = l.spawns.Finished()
	}
	l.unflushed = true
}

// Answered takes the outcome of a change. A refusal concerns no other.
func (l *LateErrors) Answered(err error) {
	switch errno, _ := errors.AsType[syscall.Errno](err); errno {
	case 0, syscall.ENOTSUP, syscall.EINVAL, syscall.EXDEV, syscall.ENOSYS:
	default:
		l.suspect(errno)
	}
}

func (l *LateErrors) suspect(err error) {
	if l.doubt == nil {
		l.doubt = err
	}
}

// Flush makes durable what the descriptors have carried, and fails if any of it
// may be lost since the last flush. It passes over those that are -1.
func (l *LateErrors) Flush(fds ...int) error {
	for _, fd := range fds {
		if fd >= 0 {
			l.suspect(uninterrupted(closeCopy, fd))
			l.suspect(uninterrupted(unix.Fdatasync, fd))
		}
	}
	if l.unflushed && l.spawns != nil && l.spawns.Settled() != l.spawnsBefore {
		l.suspect(ErrSwallowed)
	}
	err := l.doubt
	l.doubt, l.unflushed = nil, false
	return err
}

// closeCopy asks what a close would say, and leaves fd open.
func closeCopy(fd int) error {
	fd, err := Duplicate(fd)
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
