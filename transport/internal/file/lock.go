package file

import (
	"errors"
	"fmt"
	"math"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

// growthLock is a byte that no disk has, locked while a shard sets the size.
var growthLock = span{math.MaxInt64 - 1, math.MaxInt64}

func setLock(fd int, kind int16, s span) error {
	return unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: s.start, Len: s.end - s.start})
}

func conflicts(err error) bool { return errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) }

// isLocked reports whether anyone holds a lock on any part of path.
func isLocked(path string) bool {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer osfile.CloseQuietly(fd)
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	return unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK
}

func (f *file) busy() error {
	return driver.Mark(driver.Markf(driver.ErrBusy, "another process is using %s", f.name), unix.EBUSY)
}

func (f *file) lock(op *driver.Op) error {
	if op.Length <= 0 || f.gen.Side.Source { // to fcntl, no length means all
		return nil
	}
	s := span{op.Offset, op.Offset + min(op.Length, growthLock.start-op.Offset)}
	if !f.missing {
		if err := f.takeLock(s); err != nil {
			return err
		}
	}
	for _, held := range f.endpoint.locks {
		if held == s {
			return nil
		}
	}
	f.endpoint.locks = append(f.endpoint.locks, s)
	return nil
}

func (f *file) takeLock(s span) error {
	kind := int16(unix.F_RDLCK)
	if f.writable {
		kind = unix.F_WRLCK
	}
	switch err := setLock(f.fds.control, kind, s); {
	case conflicts(err):
		return f.busy()
	case err != nil:
		return fmt.Errorf("cannot lock %s: %w", f.name, err)
	}
	return nil
}

func (f *file) resize(op *driver.Op) error {
	if f.device || !f.writable {
		return unix.ENOTSUP
	}
	if f.missing {
		if err := f.create(); err != nil {
			return err
		}
	}
	f.holes.data = span{}
	var err error
	if op.Flags&driver.GrowOnly != 0 {
		err = f.grow(op.Length)
	} else {
		err = unix.Ftruncate(f.fds.control, op.Length)
	}
	if err != nil {
		return err
	}
	// Whoever created the file, it is not durable until its name is.
	if err := osfile.SyncFolderOf(f.path); err != nil {
		return err
	}
	return unix.Fsync(f.fds.control)
}

// create makes the missing file, and takes the locks that waited for it.
func (f *file) create() (err error) {
	flags := f.access() | unix.O_CREAT
	if !f.gen.Side.Shared {
		// The caller takes a new file to be zero, which another's may not be.
		flags |= unix.O_EXCL
	}
	if f.fds.control, err = unix.Open(f.path, flags, 0o666); errors.Is(err, unix.EEXIST) {
		return f.busy()
	} else if err != nil {
		return fmt.Errorf("cannot create %s: %w", f.name, err)
	}
	err = f.openData()
	for _, wanted := range f.endpoint.locks {
		if err == nil {
			err = f.takeLock(wanted)
		}
	}
	if f.missing = err != nil; f.missing {
		_ = f.fds.close() // nothing was written
		f.fds = noDescriptors
	}
	return err
}

func (f *file) grow(size int64) error {
	fd := f.fds.control
	if now, err := f.size(); err != nil || now >= size {
		return err
	}
	// Allocating the last byte sets the size in one step that cannot shrink.
	if err := unix.Fallocate(fd, 0, size-1, 1); !errors.Is(err, unix.ENOTSUP) {
		return err
	}
	err := setLock(fd, unix.F_WRLCK, growthLock)
	for attempt := 0; conflicts(err); attempt++ {
		if attempt == 10*claimAttempts || f.gen.Ctx.Err() != nil {
			return f.busy()
		}
		time.Sleep(claimInterval)
		err = setLock(fd, unix.F_WRLCK, growthLock)
	}
	if err != nil {
		return err
	}
	defer func() { _ = setLock(fd, unix.F_UNLCK, growthLock) }()
	if now, err := f.size(); err != nil || now >= size {
		return err
	}
	return unix.Ftruncate(fd, size)
}
