package tenure

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

const (
	// lockName is the file that is locked for any change to a folder. Its time is that of the last pruning.
	lockName  = ".lock"
	draftName = ".draft"

	recordLife    = 365 * 24 * time.Hour
	pruneInterval = 24 * time.Hour
)

// hostFolder has the records of block devices, for all users.
const hostFolder = "/var/lib/nbdcpy/disks"

// inFolder is a file that is named for a disk's identity.
type inFolder struct {
	folder, name string
	mode         fs.FileMode // of the folder
}

// OfHost returns a disk's place in the folder that all users read.
func OfHost(id driver.Identity) Place { return inFolder{hostFolder, nameOf(id), 0o755} }

// OfUser returns a disk's place in a state folder.
func OfUser(stateDir string, id driver.Identity) Place {
	return inFolder{filepath.Join(stateDir, "disks"), nameOf(id), 0o700}
}

func nameOf(id driver.Identity) string {
	return fmt.Sprintf("%.16x", sha256.Sum256(fmt.Appendf(nil, "%d %s %s", id.Basis, id.Host, id.Name)))
}

func (f inFolder) path() string     { return filepath.Join(f.folder, f.name) }
func (f inFolder) String() string   { return driver.Printable(f.path()) }
func (f inFolder) key() string      { return f.name }
func (inFolder) roomBytes() int     { return maxRecordBytes }
func (f inFolder) eraser() []string { return []string{"rm", f.path()} }

func (f inFolder) load() ([]byte, error) {
	file, err := os.OpenFile(f.path(), os.O_RDONLY|unix.O_NONBLOCK, 0)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() {
		return nil, errMalformed
	}
	return io.ReadAll(io.LimitReader(file, maxRecordBytes))
}

func (f inFolder) update(change func() []byte) error {
	if err := makeFolder(f.folder, f.mode); err != nil {
		return err
	}
	lock, err := os.OpenFile(filepath.Join(f.folder, lockName), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer func() { _ = lock.Close() }()
	return osfile.WithLock(int(lock.Fd()), osfile.RecordLock, func() error {
		if info, err := lock.Stat(); err == nil && time.Since(info.ModTime()) > pruneInterval {
			_ = os.Chtimes(lock.Name(), time.Time{}, time.Now())
			defer prune(f.folder)
		}
		return f.replace(change())
	})
}

func (f inFolder) replace(record []byte) error {
	mode := f.mode &^ 0o111
	draft, err := os.OpenFile(filepath.Join(f.folder, draftName), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, mode)
	if err != nil {
		return err
	}
	_ = draft.Chmod(mode) // whatever the umask, where the filesystem has modes
	_, err = draft.Write(record)
	if err = errors.Join(err, draft.Sync(), draft.Close()); err != nil {
		return err
	}
	if err := os.Rename(draft.Name(), f.path()); err != nil {
		return err
	}
	return osfile.SyncFolderOf(f.path())
}

// makeFolder is a durable os.MkdirAll that ignores the umask.
func makeFolder(path string, mode fs.FileMode) error {
	err := os.Mkdir(path, mode)
	if parent := filepath.Dir(path); errors.Is(err, fs.ErrNotExist) && parent != path {
		if err = makeFolder(parent, mode); err == nil {
			err = os.Mkdir(path, mode)
		}
	}
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	_ = os.Chmod(path, mode)
	return osfile.SyncFolderOf(path)
}

// prune removes the old records that are known to tell of no clients. It needs the lock.
func prune(folder string) {
	files, _ := os.ReadDir(folder) // what stays does no harm
	for _, file := range files {
		if info, err := file.Info(); err != nil || time.Since(info.ModTime()) < recordLife {
			continue
		}
		old := inFolder{folder: folder, name: file.Name()}
		if list, found, err := read(old); found && err == nil && !slices.ContainsFunc(list, func(e entry) bool { return e.Clients }) {
			_ = os.Remove(old.path())
		}
	}
}
