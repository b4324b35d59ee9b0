package journal

import (
	"errors"
	"io"
	"io/fs"
	"strings"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// fuse stands between Pebble and the filesystem. Pebble answers a failed write
// by panicking or exiting, on any goroutine and with its locks held. So the
// first failure blows the fuse instead: from then on every change is dropped
// and reported as done, which leaves on disk what a crash would have left. The
// store consults the fuse after each commit, and believes it over Pebble.
type fuse struct {
	vfs.FS
	cause atomic.Pointer[error]

	// While deferring, syncs are skipped: the folder holds no job yet, and
	// publishing it syncs every file.
	deferring atomic.Bool
	// While parting, the log's syncs are skipped: all it lacks is an end mark.
	parting atomic.Bool
	// synced is how far the log had come at its latest sync.
	synced atomic.Pointer[logPosition]
}

func (f *fuse) err() error {
	if cause := f.cause.Load(); cause != nil {
		return *cause
	}
	return nil
}

func (f *fuse) blow(err error) {
	if err != nil {
		cause := err // only a failure pays for the allocation
		f.cause.CompareAndSwap(nil, &cause)
	}
}

// change runs a change to the filesystem unless the fuse has blown.
func (f *fuse) change(do func() error) error {
	if f.err() == nil {
		f.blow(do())
	}
	return nil
}

func (f *fuse) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if f.orderMarker(name); f.err() == nil {
		file, err := f.FS.Create(name, category)
		if err == nil {
			return &fusedFile{File: file, fuse: f, at: logPosition{number: logNumber(f.PathBase(name))}}, nil
		}
		f.blow(err)
	}
	return &fusedFile{File: vfs.NewMemFile(nil), fuse: f}, nil
}

// ReuseForWrite starts a fresh file: a recycled log gains nothing at this rate
// of writing, and its stale records make damage harder to tell from a torn tail.
func (f *fuse) ReuseForWrite(old, name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	_ = f.Remove(old) // it never fails
	return f.Create(name, category)
}

func (f *fuse) OpenDir(name string) (vfs.File, error) {
	dir, err := f.FS.OpenDir(name)
	if err != nil {
		return nil, err
	}
	return &fusedFile{File: dir, fuse: f}, nil
}

func (f *fuse) Rename(old, name string) error {
	return f.change(func() error { return f.FS.Rename(old, name) })
}

func (f *fuse) Remove(name string) error {
	f.orderMarker(name)
	return f.change(func() error { return unlessAbsent(f.FS.Remove(name)) })
}

// orderMarker syncs the folder before a marker comes or goes. Pebble makes a
// manifest, makes its marker, deletes the old marker, and only then syncs the
// folder, so a crash could keep a later step without an earlier one.
func (f *fuse) orderMarker(name string) {
	if isMarker(f.PathBase(name)) && !f.deferring.Load() {
		_ = f.change(func() error { return syncAndClose(f.FS.OpenDir(f.PathDir(name))) }) // it never fails
	}
}

func isMarker(name string) bool { return strings.HasPrefix(name, "marker.") }

func unlessAbsent(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// Lock does nothing: Folder's locks let readers share, which Pebble's does not.
func (f *fuse) Lock(string) (io.Closer, error) { return io.NopCloser(nil), nil }

func (f *fuse) Unwrap() vfs.FS { return f.FS }

type fusedFile struct {
	vfs.File
	fuse *fuse
	at   logPosition // its number is 0 unless the file is a log
}

func (f *fusedFile) Write(p []byte) (int, error) {
	f.at.bytes += int64(len(p))
	return len(p), f.fuse.change(func() error {
		_, err := f.File.Write(p)
		return err
	})
}

func (f *fusedFile) Sync() error     { return f.sync(f.File.Sync) }
func (f *fusedFile) SyncData() error { return f.sync(f.File.SyncData) }

func (f *fusedFile) sync(do func() error) error {
	isLog := f.at.number != 0
	if isLog && f.fuse.parting.Load() {
		return nil
	}
	if !f.fuse.deferring.Load() {
		_ = f.fuse.change(do) // it never fails
	}
	if isLog {
		at := f.at
		f.fuse.synced.Store(&at)
	}
	return nil
}

// SyncTo and Preallocate are hints, which these small files do without.
func (f *fusedFile) SyncTo(int64) (bool, error)     { return false, nil }
func (f *fusedFile) Preallocate(int64, int64) error { return nil }

func (f *fusedFile) Close() error {
	f.fuse.blow(f.File.Close())
	return nil
}
