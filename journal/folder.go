package journal

import (
	"cmp"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// format is the version that this code writes, and the newest that it reads.
const format = 2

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

var storeFile = regexp.MustCompile(`^(\d+\.(log|sst|blob)|(MANIFEST|OPTIONS)-\d+|(temporary|CURRENT)\.\d+\.dbtmp|marker\.[\w.-]+|LOCK|CURRENT|` + sealName + `)$`)

// Folder is a journal's folder, held by this process alone.
type Folder struct {
	fs       vfs.FS
	dir      string
	lock     *os.File
	format   int  // 0 without a job
	made     bool // Acquire made the folder
	released bool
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

func (f *Folder) storePath(name string) string { return f.fs.PathJoin(f.dir, storeName, name) }

func formatName(version int) string { return formatPrefix + strconv.Itoa(version) }

func (f *Folder) findFormat() error {
	names, err := f.fs.List(f.dir)
	if err != nil {
		return fmt.Errorf("%w in %q: %w", ErrNoJob, f.dir, err)
	}
	f.format = 0
	for _, name := range names {
		if n, _ := strconv.Atoi(strings.TrimPrefix(name, formatPrefix)); name == formatName(n) {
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
	case f.HasGroup():
		return nil, f.notAJob()
	case f.format > format:
		return nil, fmt.Errorf("%w: %q has format %d, and this one reads up to %d", ErrTooNew, f.dir, f.format, format)
	}
	return openStore(f, mode)
}

// Create deletes the folder's job, if any, and returns an empty store. The
// folder holds a job again once a Define has been appended and synced.
func (f *Folder) Create() (*Store, error) {
	if f.HasGroup() { // only its record knows what it has left in the VM
		return nil, f.notAJob()
	}
	if _, err := os.Lstat(f.path(storeName)); f.lock != nil && err == nil && !f.is(storeName, fs.ModeDir) {
		return nil, fmt.Errorf("%w: %q is a link or a file", ErrForeign, f.path(storeName))
	}
	if err := f.removeJob(); err != nil {
		return nil, storageFailure(f.dir, err)
	}
	return openStore(f, createNew)
}

// publish makes the whole store durable and then, unless something has failed
// meanwhile, makes the folder hold a job. The first syncs run side by side, so
// that a filesystem can commit them together.
func (f *Folder) publish(failed func() error) error {
	names, err := f.fs.List(f.path(storeName))
	if err != nil {
		return err
	}
	var syncs sync.WaitGroup
	errs := make([]error, len(names)+2)
	for i, name := range names {
		// Markers are empty, and Pebble may be deleting what it no longer needs.
		if !isMarker(name) {
			syncs.Go(func() { errs[i] = unlessAbsent(syncAndClose(f.fs.Open(f.storePath(name)))) })
		}
	}
	for i, dir := range []string{f.path(storeName), f.dir} {
		syncs.Go(func() { errs[len(names)+i] = f.syncDir(dir) })
	}
	// The parent may be unreadable; a journal lost with its folder is no job, which is safe.
	_ = f.syncDir(f.fs.PathDir(f.fs.PathJoin(f.dir)))
	syncs.Wait()
	if err := cmp.Or(append(errs, failed())...); err != nil {
		return err
	}
	return f.mark()
}

// mark makes the folder hold a job of the present format, durably.
func (f *Folder) mark() error { return f.markAs(format) }

func (f *Folder) markAs(version int) error {
	file, err := f.fs.Create(f.path(formatName(version)), vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	f.format = version
	return cmp.Or(file.Close(), f.syncDir(f.dir))
}

func (f *Folder) syncDir(dir string) error { return syncAndClose(f.fs.OpenDir(dir)) }

func syncAndClose(file vfs.File, err error) error {
	if err != nil {
		return err
	}
	return cmp.Or(file.Sync(), file.Close())
}

// is reports whether a name in the folder is itself, links not followed, of a
// type. A folder from OnFS holds nothing but the journal.
func (f *Folder) is(name string, kind fs.FileMode) bool {
	if f.lock == nil {
		return name == storeName
	}
	info, err := os.Lstat(f.path(name))
	return err == nil && info.Mode().Type() == kind
}

// removeJob deletes the format file first, so that a crash leaves no half job.
// An upgrade that was cut short leaves two, of which the older goes first.
func (f *Folder) removeJob() error {
	if f.format == format {
		if err := unlessAbsent(f.fs.Remove(f.path(formatName(format - 1)))); err != nil {
			return err
		}
	}
	for f.HasJob() {
		if err := cmp.Or(f.fs.Remove(f.path(formatName(f.format))), f.syncDir(f.dir), f.findFormat()); err != nil {
			return err
		}
	}
	if !f.is(storeName, fs.ModeDir) {
		return nil
	}
	names, err := f.fs.List(f.path(storeName))
	for _, name := range names {
		if storeFile.MatchString(name) {
			err = cmp.Or(err, f.fs.Remove(f.storePath(name)))
		}
	}
	return unlessAbsent(err)
}

// Remove deletes nbdcpy's files, and the folder if nothing else is in it, and
// releases it. Its Store must be closed.
func (f *Folder) Remove() error { return f.remove(true) }

func (f *Folder) remove(folderToo bool) error {
	if f.released {
		return busy(f.dir) // by now it may be another's
	}
	defer f.release()
	if f.HasGroup() {
		if err := f.RemoveMembers(); err != nil {
			return err
		}
	}
	if err := f.removeJob(); err != nil {
		return storageFailure(f.dir, err)
	}
	const regular = 0
	for _, own := range []struct {
		name string
		kind fs.FileMode
	}{
		{storeName, fs.ModeDir}, {groupName, regular}, {groupDraft, regular},
		{ControlSocket, fs.ModeSocket}, {ExportSocket, fs.ModeSocket}, {DetachedLog, regular}, {lockName, regular},
	} {
		if f.is(own.name, own.kind) {
			_ = f.fs.Remove(f.path(own.name)) // the store may hold someone else's files
		}
	}
	if folderToo && f.lock != nil {
		_ = syscall.Rmdir(f.dir) // it may hold other files, or be a link or a mount point
	}
	return nil
}

// Close releases the folder. From one that holds no job it removes what Acquire
// and Create made.
func (f *Folder) Close() error {
	if f.lock != nil && !f.HasJob() {
		return f.remove(f.made)
	}
	f.release()
	return nil
}
