package joblist

import (
	"errors"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport"
)

// Lock holds ranges of an export against the user's other nbdcpy processes. NBD
// has no locks, so they are ranges of an empty file that stands for its address.
type Lock struct {
	path string
	file *os.File
}

// Lock returns a lock on an address that holds nothing yet.
func (l List) Lock(address string) *Lock {
	return &Lock{path: filepath.Join(l.root, locksDir, fileName(address))}
}

// Take adds a range to the lock, or fails with transport.ErrBusy.
func (k *Lock) Take(offset, length int64) error {
	for length > 0 {
		if err := k.open(); err != nil {
			return err
		}
		want := unix.Flock_t{Type: unix.F_WRLCK, Start: offset, Len: length}
		err := unix.FcntlFlock(k.file.Fd(), unix.F_OFD_SETLK, &want)
		switch {
		case errors.Is(err, unix.EAGAIN) && k.beingRemoved():
			time.Sleep(time.Millisecond)
		case errors.Is(err, unix.EAGAIN):
			return transport.ErrBusy
		case err != nil || k.current():
			return err
		default: // its last holder removed the file after we opened it
			k.release(false)
		}
	}
	return nil
}

func (k *Lock) open() (err error) {
	if k.file != nil {
		return nil
	}
	if err = os.MkdirAll(filepath.Dir(k.path), 0o700); err == nil {
		k.file, err = os.OpenFile(k.path, os.O_RDWR|os.O_CREATE, 0o600)
	}
	return err
}

func (k *Lock) current() bool {
	held, errHeld := k.file.Stat()
	named, errNamed := os.Stat(k.path)
	return errHeld == nil && errNamed == nil && os.SameFile(held, named)
}

// beingRemoved reports whether the file is free, or locked whole as only release does it.
func (k *Lock) beingRemoved() bool {
	other := unix.Flock_t{Type: unix.F_WRLCK}
	return unix.FcntlFlock(k.file.Fd(), unix.F_OFD_GETLK, &other) == nil && other.Start == 0 && other.Len == 0
}

// Release gives up every range, and removes the file if nobody else holds one.
func (k *Lock) Release() { k.release(true) }

func (k *Lock) release(remove bool) {
	if k.file == nil {
		return
	}
	if whole := (unix.Flock_t{Type: unix.F_WRLCK}); remove && unix.FcntlFlock(k.file.Fd(), unix.F_OFD_SETLK, &whole) == nil && k.current() {
		_ = os.Remove(k.path) // one left behind is used again
	}
	_ = k.file.Close()
	k.file = nil
}
