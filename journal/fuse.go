package journal

import (
	"io"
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
}

func (f *fuse) err() error {
	if cause := f.cause.Load(); cause != nil {
		return *cause
	}
	return nil
}

func (f *fuse) blow(err error) {
	if err != nil {
		f.cause.CompareAndSwap(nil, &err)
	}
}

// change runs a change to the filesystem unless the fuse has blown.
func (f *fuse) change(do func() error) error {
	if f.err() == nil {
		f.blow(do())
	}
	return nil
}

func (f *fuse) create(open func() (vfs.File, error)) (vfs.File, error) {
	if f.err() == nil {
		file, err := open()
		if err == nil {
			return &fusedFile{file, f}, nil
		}
		f.blow(err)
	}
	return &fusedFile{vfs.NewMemFile(nil), f}, nil
}

func (f *fuse) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return f.create(func() (vfs.File, error) { return f.FS.Create(name, category) })
}

// ReuseForWrite starts a fresh file: a recycled log gains nothing at this rate
// of writing, and its stale records make damage harder to tell from a torn tail.
func (f *fuse) ReuseForWrite(old, name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	_ = f.Remove(old) // a leftover log is deleted at the next opening
	return f.Create(name, category)
}

func (f *fuse) OpenDir(name string) (vfs.File, error) {
	dir, err := f.FS.OpenDir(name)
	if err != nil {
		return nil, err
	}
	return &fusedFile{dir, f}, nil
}

func (f *fuse) Rename(old, name string) error {
	return f.change(func() error { return f.FS.Rename(old, name) })
}

func (f *fuse) Remove(name string) error {
	if f.err() != nil {
		return nil
	}
	return f.FS.Remove(name)
}

// Lock does nothing: Folder's locks let readers share, which Pebble's does not.
func (f *fuse) Lock(string) (io.Closer, error) { return io.NopCloser(nil), nil }

func (f *fuse) Unwrap() vfs.FS { return f.FS }

type fusedFile struct {
	vfs.File
	fuse *fuse
}

func (f *fusedFile) Write(p []byte) (int, error) {
	return len(p), f.fuse.change(func() error {
		_, err := f.File.Write(p)
		return err
	})
}

func (f *fusedFile) Sync() error     { return f.fuse.change(f.File.Sync) }
func (f *fusedFile) SyncData() error { return f.fuse.change(f.File.SyncData) }

// SyncTo and Preallocate are hints, which these small files do without.
func (f *fusedFile) SyncTo(int64) (bool, error)     { return false, nil }
func (f *fusedFile) Preallocate(int64, int64) error { return nil }

func (f *fusedFile) Close() error {
	f.fuse.blow(f.File.Close())
	return nil
}
