package watch

import (
	"errors"
	"sync"
	"sync/atomic"

	"nbdcpy/transport/internal/disk"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

// Files is the subject for one generation of a helper that serves files of this host.
type Files struct {
	Gen   *driver.Generation
	Locks *disk.Locks // the endpoint's
	// Container is the path of an image. A range of its disk may be anywhere in it, so it is locked whole.
	Container string

	mu    sync.Mutex                // between a Lock and the Resize that creates an image
	files []disk.File               // owned
	disk  atomic.Pointer[disk.Disk] // nil while an image is missing
}

// Adopt takes over the files, even if it fails, and takes the endpoint's locks on them.
func (f *Files) Adopt(files ...disk.File) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	d := disk.New(f.Gen.Side, files...)
	f.files = files
	f.disk.Store(d)
	return f.Locks.Take(d.LockBesideHelper)
}

// RestOn follows Adopt. It has the stamp cover the other files of an image, and returns it.
func (f *Files) RestOn(paths []string) (driver.Stamp, error) {
	d := f.disk.Load()
	d.RestOn(paths)
	return d.Stamp(f.Gen.Ctx)
}

// Watch returns served with the files' answers, and adds to info all of them but the Stamp.
func (f *Files) Watch(served driver.Driver, info *driver.Info) driver.Driver {
	if d := f.disk.Load(); d != nil {
		d.Describe(info)
	}
	return &watched{Driver: served, gen: f.Gen, subject: f}
}

// Close is for Files that have not come to Watch.
func (f *Files) Close() {
	if d := f.disk.Swap(nil); d != nil {
		d.Close()
		for _, file := range f.files {
			osfile.Unlock(file.FD)
			osfile.CloseQuietly(file.FD)
		}
	}
}

func (f *Files) lock(s osfile.Span) (*driver.Sight, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.Container != "" && s.End > s.Start {
		s = osfile.AllData
	}
	d := f.disk.Load()
	if d == nil {
		f.Locks.Add(s)
		return nil, nil
	}
	if err := d.LockBesideHelper(s); err != nil {
		return nil, err
	}
	f.Locks.Add(s)
	return d.Sight(), nil
}

func (f *Files) look(op *driver.Op) (*driver.Stamp, *driver.Sight, error) {
	if d := f.disk.Load(); d != nil {
		return d.Look(op)
	}
	return new(driver.Stamp), disk.Unopened(f.Container), nil
}

// guard looks before every change where that is quick, since a helper may put any
// of them at the end of a container.
func (f *Files) guard(op driver.Op, to driver.Driver) {
	switch d := f.disk.Load(); {
	case d == nil:
		to.Start(op)
	case !d.IntactMayBlock():
		if err := d.Intact(); err != nil {
			f.Gen.End(err)
		} else {
			to.Start(op)
		}
	case op.Kind == driver.Flush, f.Container == "" && d.ReachesEnd(op.Offset+max(op.Length, int64(len(op.Buf)))):
		d.IfIntact(f.Gen, later(op, to))
	default:
		to.Start(op)
	}
}

// later keeps the op of a change that need not wait off the heap.
func later(op driver.Op, to driver.Driver) func() { return func() { to.Start(op) } }

func (f *Files) close(end func() error) error {
	d := f.disk.Load()
	if d == nil || !d.HelperWrites() {
		f.Close() // a command may want to unmount or detach them as it ends
		return end()
	}
	defer f.Close()
	cause := end()
	if errors.Is(cause, driver.ErrReleased) {
		f.Gen.Parting = d.Parting()
	}
	return cause
}
