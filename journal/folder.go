package journal

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// format is the version that this code writes, and the newest that it reads.
const format = 1

// The names in a journal's folder. The format file is empty, and appears once
// the job's record is durable: a folder without one holds no job.
const (
	formatPrefix = "nbdcpy.format-"
	lockName     = "nbdcpy.lock"
	storeName    = "nbdcpy.pebble"

	// The command keeps these beside the store; Remove deletes them too.
	ControlSocket = "control.sock"
	ExportSocket  = "export.sock"
	DetachedLog   = "nbdcpy.out"
)

var pebbleFile = regexp.MustCompile(`^(\d+\.(log|sst|blob)|(MANIFEST|OPTIONS)-\d+|(temporary|CURRENT)\.\d+\.dbtmp|marker\.[\w.-]+|LOCK|CURRENT)$`)

// Folder is a journal's folder, held by this process alone.
type Folder struct {
	fs     vfs.FS
	dir    string
	lock   *os.File
	format int  // 0 without a job
	made   bool // Acquire made the folder
}

// OnFS returns the folder dir of a filesystem that nothing else uses, such as
// one in memory, and makes it if need be.
func OnFS(filesystem vfs.FS, dir string) (*Folder, error) {
	f := &Folder{fs: filesystem, dir: dir}
	if err := filesystem.MkdirAll(dir, 0o700); err != nil {
		return nil, storageFailure(dir, err)
	}
	return f, f.findFormat()
}

// Dir is the folder's path.
func (f *Folder) Dir() string { return f.dir }

// HasJob reports whether the folder holds a job, readable or not.
func (f *Folder) HasJob() bool { return f.format != 0 }

func (f *Folder) path(name string) string { return f.fs.PathJoin(f.dir, name) }

func (f *Folder) findFormat() error {
	names, err := f.fs.List(f.dir)
	if err != nil {
		return fmt.Errorf("%w in %q: %w", ErrNoJob, f.dir, err)
	}
	f.format = 0
	for _, name := range names {
		if digits, ok := strings.CutPrefix(name, formatPrefix); ok {
			n, _ := strconv.Atoi(digits) // any other name is not a format file
			f.format = max(f.format, n)
		}
	}
	return nil
}

// Open opens the folder's job.
func (f *Folder) Open() (*Store, error) { return f.open(readWrite) }

func (f *Folder) open(mode access) (*Store, error) {
	switch {
	case !f.HasJob():
		return nil, fmt.Errorf("%w in %q", ErrNoJob, f.dir)
	case f.format > format:
		return nil, fmt.Errorf("%w: %q has format %d, and this one reads up to %d", ErrTooNew, f.dir, f.format, format)
	}
	return openStore(f, mode)
}

// Create deletes the folder's job, if any, and returns an empty store. The
// folder holds a job again once a Define has been appended and synced.
func (f *Folder) Create() (*Store, error) {
	if err := f.removeJob(); err != nil {
		return nil, storageFailure(f.dir, err)
	}
	return openStore(f, createNew)
}

func (f *Folder) publish() error {
	file, err := f.fs.Create(f.path(formatPrefix+strconv.Itoa(format)), vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	if err := errors.Join(file.Close(), f.syncDir(f.dir)); err != nil {
		return err
	}
	f.format = format
	// The parent may be unreadable; a journal lost with its folder is no job, which is safe.
	_ = f.syncDir(f.fs.PathDir(f.dir))
	return nil
}

func (f *Folder) syncDir(dir string) error {
	d, err := f.fs.OpenDir(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}

// removeJob deletes the format file first, so that a crash leaves no half job.
func (f *Folder) removeJob() error {
	if f.HasJob() {
		if err := errors.Join(f.fs.Remove(f.path(formatPrefix+strconv.Itoa(f.format))), f.syncDir(f.dir)); err != nil {
			return err
		}
		f.format = 0
	}
	names, err := f.fs.List(f.path(storeName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	slices.Sort(names)
	for _, name := range names {
		if pebbleFile.MatchString(name) {
			err = errors.Join(err, f.fs.Remove(f.fs.PathJoin(f.dir, storeName, name)))
		}
	}
	return err
}

// Remove deletes nbdcpy's files, and the folder if nothing else is in it, and
// releases it. Its Store must be closed.
func (f *Folder) Remove() error { return f.remove(true) }

func (f *Folder) remove(folderToo bool) error {
	defer f.release()
	if err := f.removeJob(); err != nil {
		return storageFailure(f.dir, err)
	}
	// Each of these may be absent, or a folder that holds someone else's files.
	for _, name := range []string{storeName, ControlSocket, ExportSocket, DetachedLog, lockName} {
		_ = f.fs.Remove(f.path(name))
	}
	if info, err := os.Lstat(f.dir); folderToo && err == nil && info.IsDir() {
		_ = f.fs.Remove(f.dir)
	}
	return nil
}

// Close releases the folder. One that holds no job is left as Acquire found it.
func (f *Folder) Close() error {
	if f.lock != nil && !f.HasJob() {
		return f.remove(f.made)
	}
	f.release()
	return nil
}
