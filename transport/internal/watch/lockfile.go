package watch

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

const (
	// removalPatience is how long another process may take to remove a lock file.
	removalPatience = 5 * time.Second
	// maxPruned bounds the files that one release looks at.
	maxPruned = 256
)

// lockFile holds ranges of an export against the user's other nbdcpy processes. NBD
// has no locks, so they are ranges of an empty file that stands for its address.
// Released versions use the same name and the same way of removing it.
type lockFile struct {
	path string
	file *os.File
}

func newLockFile(stateDir, address string) *lockFile {
	return &lockFile{path: filepath.Join(stateDir, "locks", fmt.Sprintf("%.16x", sha256.Sum256([]byte(address))))}
}

// take adds a range to the lock, or fails with driver.ErrBusy.
func (k *lockFile) take(s osfile.Span) error {
	for deadline := time.Now().Add(removalPatience); s.End > s.Start; {
		if err := k.open(); err != nil {
			return err
		}
		switch err := osfile.SetLock(int(k.file.Fd()), unix.F_WRLCK, s); {
		case osfile.Conflicts(err) && k.beingRemoved() && time.Now().Before(deadline):
			time.Sleep(time.Millisecond)
		case osfile.Conflicts(err):
			return driver.ErrBusy
		case err != nil || k.current():
			return err
		case time.Now().After(deadline):
			return unix.ESTALE
		default: // its last holder removed the file after we opened it
			k.close()
		}
	}
	return nil
}

func (k *lockFile) open() (err error) {
	if k.file != nil {
		return nil
	}
	if err = os.MkdirAll(filepath.Dir(k.path), 0o700); err == nil {
		k.file, err = os.OpenFile(k.path, os.O_RDWR|os.O_CREATE, 0o600)
	}
	return err
}

func (k *lockFile) current() bool {
	held, errHeld := k.file.Stat()
	named, errNamed := os.Stat(k.path)
	return errHeld == nil && errNamed == nil && os.SameFile(held, named)
}

// beingRemoved reports whether the file is free, or locked whole as only remove does it.
func (k *lockFile) beingRemoved() bool {
	other := unix.Flock_t{Type: unix.F_WRLCK}
	return unix.FcntlFlock(k.file.Fd(), unix.F_OFD_GETLK, &other) == nil && other.Start == 0 && other.Len == 0
}

// release gives up every range, and removes the files that nobody holds: this one,
// and those of processes that were killed.
func (k *lockFile) release() {
	if k.file == nil {
		return
	}
	k.remove()
	folder, err := os.Open(filepath.Dir(k.path))
	if err != nil {
		return
	}
	defer func() { _ = folder.Close() }()
	names, _ := folder.Readdirnames(maxPruned) // one left behind is used again
	for _, name := range names {
		stale := lockFile{path: filepath.Join(folder.Name(), name)}
		if stale.file, err = os.OpenFile(stale.path, os.O_RDWR, 0); err == nil {
			stale.remove()
		}
	}
}

// remove closes the file, and removes it if nobody else holds a range.
func (k *lockFile) remove() {
	if whole := (unix.Flock_t{Type: unix.F_WRLCK}); unix.FcntlFlock(k.file.Fd(), unix.F_OFD_SETLK, &whole) == nil && k.current() {
		_ = os.Remove(k.path)
	}
	k.close()
}

func (k *lockFile) close() {
	osfile.Unlock(int(k.file.Fd()))
	_ = k.file.Close()
	k.file = nil
}
