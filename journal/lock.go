package journal

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"
)

// Two bytes of the lock file are locked. The owner holds both. A reader holds
// only the second, shared, so that it delays a new owner and never fails one.
const (
	ownerByte = 0
	storeByte = 1
)

func lockByte(file *os.File, command int, kind int16, offset int64) (unix.Flock_t, error) {
	for {
		lock := unix.Flock_t{Type: kind, Start: offset, Len: 1}
		if err := unix.FcntlFlock(file.Fd(), command, &lock); !errors.Is(err, unix.EINTR) {
			return lock, err
		}
	}
}

func busy(dir string) error { return fmt.Errorf("%w: %q", ErrBusy, dir) }

// Acquire takes the journal folder dir for this process. With create, it makes
// the folder if need be, or adopts an empty one, and sets its mode to 0700.
func Acquire(dir string, create bool) (*Folder, error) {
	f := &Folder{fs: vfs.Default, dir: dir}
	if err := f.findFormat(); !create && (err != nil || !f.HasJob() && !Owned(dir)) {
		return nil, noJob(dir, err)
	}
	if create {
		if err := f.adopt(); err != nil {
			return nil, err
		}
	}
	if err := f.own(); err != nil {
		f.release()
		if f.made && !errors.Is(err, ErrBusy) {
			_ = syscall.Rmdir(dir) // it stays if anything is in it
		}
		return nil, err
	}
	return f, nil
}

func noJob(dir string, listing error) error {
	if listing != nil && !errors.Is(listing, fs.ErrNotExist) {
		return listing
	}
	return fmt.Errorf("%w in %q", ErrNoJob, dir)
}

func (f *Folder) adopt() error {
	names, err := f.fs.List(f.dir)
	if errors.Is(err, fs.ErrNotExist) {
		f.made, err = true, os.MkdirAll(f.dir, 0o700)
	}
	if err != nil {
		return f.unusable(err)
	}
	// A filesystem of its own is a good place for a journal.
	names = slices.DeleteFunc(names, func(name string) bool { return name == "lost+found" })
	if len(names) > 0 && !f.HasJob() && !slices.Contains(names, lockName) && !slices.Equal(names, []string{storeName}) {
		return fmt.Errorf("%w: %q holds other files, such as %q; name a new or empty folder", ErrForeign, f.dir, slices.Min(names))
	}
	if f.HasJob() {
		return nil
	}
	return f.unusable(os.Chmod(f.dir, 0o700))
}

func (f *Folder) unusable(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT), errors.Is(err, syscall.EIO), f.HasJob():
		return storageFailure(f.dir, err)
	}
	return fmt.Errorf("%w: %w", ErrForeign, err)
}

func (f *Folder) own() (err error) {
	if f.lock, err = os.OpenFile(f.path(lockName), os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600); err != nil {
		return f.unusable(err)
	}
	if _, err := lockByte(f.lock, unix.F_OFD_SETLK, unix.F_WRLCK, ownerByte); errors.Is(err, unix.EAGAIN) {
		return busy(f.dir)
	} else if err != nil {
		return f.unusable(err)
	}
	if _, err := lockByte(f.lock, unix.F_OFD_SETLKW, unix.F_WRLCK, storeByte); err != nil {
		return f.unusable(err)
	}
	// The last owner may have removed the file between our opening and locking it.
	held, errHeld := f.lock.Stat()
	named, errNamed := os.Stat(f.path(lockName))
	if errHeld != nil || errNamed != nil || !os.SameFile(held, named) {
		return busy(f.dir)
	}
	return f.findFormat()
}

func (f *Folder) release() {
	f.released = true
	if f.lock != nil {
		// Closing alone would leave the locks with a child that is between fork and exec.
		_ = unix.FcntlFlock(f.lock.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
		_ = f.lock.Close() // nothing was written to it
		f.lock = nil
	}
}

func openLock(dir string) (*os.File, error) {
	return os.OpenFile(filepath.Join(dir, lockName), os.O_RDONLY|unix.O_NONBLOCK, 0)
}

// Owned reports whether a process has acquired the folder dir.
func Owned(dir string) bool {
	file, err := openLock(dir)
	if err != nil {
		return false
	}
	defer func() { _ = file.Close() }()
	lock, err := lockByte(file, unix.F_OFD_GETLK, unix.F_RDLCK, ownerByte)
	return err == nil && lock.Type != unix.F_UNLCK
}

// Inspect opens the job in dir for reading, calls look, and closes it. It
// changes nothing, and fails with ErrBusy while a process owns the folder. A
// new owner waits for look to return.
func Inspect(dir string, look func(*Store) error) error {
	return inspectFolder(dir, func(f *Folder) error {
		store, err := f.open(readOnly)
		if err != nil {
			if f.lock == nil && Owned(dir) {
				return busy(dir) // an owner came, and changed the files under us
			}
			return err
		}
		defer func() { _ = store.Close() }() // nothing was written to it
		return look(store)
	})
}

func inspectFolder(dir string, look func(*Folder) error) error {
	f := &Folder{fs: vfs.Default, dir: dir}
	defer f.release()
	if Owned(dir) {
		return busy(dir)
	}
	// Without a lock file, as in a restored copy, there is nobody to wait for.
	if file, err := openLock(dir); err == nil {
		f.lock = file
		if _, err := lockByte(file, unix.F_OFD_SETLK, unix.F_RDLCK, storeByte); errors.Is(err, unix.EAGAIN) {
			return busy(dir)
		}
	}
	if err := f.findFormat(); err != nil {
		return noJob(dir, err)
	}
	return look(f)
}
