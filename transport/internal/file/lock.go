package file

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/disk"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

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

// lock leaves a missing file to the Resize that creates it.
func (f *file) lock(op *driver.Op) (*driver.Sight, error) {
	s := osfile.DataSpan(op.Offset, op.Length)
	if f.missing {
		f.endpoint.locks.Add(s)
		return nil, nil
	}
	if !f.gen.Side.Source {
		if err := f.disk.Lock(s); err != nil {
			return nil, err
		}
		f.endpoint.locks.Add(s)
	}
	return f.disk.Sight(), nil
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
	f.disk.Resized(op.Length, op.Flags&driver.GrowOnly != 0)
	// Whoever created the file, it is not durable until its name is.
	if err := osfile.SyncFolderOf(f.path); err != nil {
		return err
	}
	return unix.Fsync(f.fds.control)
}

// create makes the missing file, and takes the locks that waited for it.
func (f *file) create() (err error) {
	// The caller takes a new file to be zero, which another's may not be. Shards expect each other.
	if f.fds.control, err = f.makeFile(); errors.Is(err, unix.EEXIST) && f.gen.Side.Shared {
		f.fds.control, err = unix.Open(f.path, f.access(), 0)
	}
	if errors.Is(err, unix.EEXIST) {
		return disk.Busy(f.gen.Side)
	} else if err != nil {
		return fmt.Errorf("cannot create %s: %w", f.name, err)
	}
	f.disk = disk.New(f.gen.Side, disk.File{FD: f.fds.control, Path: f.path})
	if err = f.openData(); err == nil {
		err = f.endpoint.locks.Take(f.disk.Lock)
	}
	if f.missing = err != nil; f.missing {
		_ = f.close() // nothing was written
	}
	return err
}

// makeFile never lets the file have a wider mode than it is to keep.
func (f *file) makeFile() (fd int, err error) {
	c := f.gen.Side.Creation
	if fd, err = unix.Open(f.path, f.access()|unix.O_CREAT|unix.O_EXCL, uint32(cmp.Or(c.Mode, usualMode))); err != nil {
		return -1, err
	}
	if err = disk.Furnish(fd, f.path, c); err != nil {
		osfile.CloseQuietly(fd)
		_ = unix.Unlink(f.path) // or else the next try would take it as it is
		return -1, err
	}
	return fd, nil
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
	err := osfile.SetLock(fd, unix.F_WRLCK, osfile.GrowthLock)
	for attempt := 0; osfile.Conflicts(err); attempt++ {
		if attempt == 10*claimAttempts || f.gen.Ctx.Err() != nil {
			return disk.Busy(f.gen.Side)
		}
		time.Sleep(claimInterval)
		err = osfile.SetLock(fd, unix.F_WRLCK, osfile.GrowthLock)
	}
	if err != nil {
		return err
	}
	defer func() { _ = osfile.SetLock(fd, unix.F_UNLCK, osfile.GrowthLock) }()
	if now, err := f.size(); err != nil || now >= size {
		return err
	}
	return unix.Ftruncate(fd, size)
}
