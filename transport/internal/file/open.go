package file

import (
	"cmp"
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/disk"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

// A device that another shard is just looking at, or that a killed process is
// just letting go of, is busy for a moment.
const (
	claimAttempts = 25
	claimInterval = 20 * time.Millisecond
)

// usualMode is that of a new file before the umask.
const usualMode = 0o666

// descriptors are the ways into one file or device; -1 where there is none.
type descriptors struct {
	// control holds the locks and the claim on a device. The ring never sees
	// it, so they end with the process and not some time after.
	control  int
	buffered int
	direct   int
}

var noDescriptors = descriptors{-1, -1, -1}

// close closes them all, and returns the first error.
func (d descriptors) close() (first error) {
	for _, fd := range []int{d.direct, d.buffered, d.control} {
		if fd >= 0 {
			first = cmp.Or(first, unix.Close(fd))
		}
	}
	return first
}

func (f *file) close() error {
	if f.disk != nil {
		f.disk.Close()
	}
	err := f.fds.close()
	f.disk, f.fds = nil, noDescriptors
	return err
}

// Endpoint is a path, and what its generations hand on to each other.
type Endpoint struct {
	Path  string
	locks disk.Locks
}

// Open is a driver.Opener.
func (e *Endpoint) Open(g *driver.Generation) (driver.Driver, driver.Info, error) {
	e.locks.Begin(g.Side)
	f := newFile(g, e)
	info, err := f.inspect()
	if err == nil && !f.missing {
		if err = e.locks.Take(f.disk.Lock); err == nil {
			f.disk.Describe(&info)
		}
	}
	if err != nil {
		_ = f.close() // nothing was written
		return nil, driver.Info{}, err
	}
	info.CanZero, info.CanExtents = f.writable, !f.device
	info.Missing, info.Engine = f.missing, driver.EngineName(g.Loop.Ring)
	return f, info, nil
}

func (f *file) unusable(err error) error {
	return driver.Markf(driver.ErrUnusable, "cannot open %s: %w", f.name, err)
}

// inspect opens the file if it exists, and changes nothing.
func (f *file) inspect() (driver.Info, error) {
	var st unix.Stat_t
	err := unix.Stat(f.path, &st)
	switch kind := st.Mode & unix.S_IFMT; {
	case errors.Is(err, unix.ENOENT) && f.writable && amongDevices(f.path):
		// It would otherwise become a file that fills the memory.
		return driver.Info{}, driver.Markf(driver.ErrUnusable, "there is no device %s: %w", f.name, unix.ENOENT)
	case errors.Is(err, unix.ENOENT) && f.writable:
		return f.inspectFolder()
	case err != nil:
		return driver.Info{}, f.unusable(err)
	case kind == unix.S_IFDIR:
		return driver.Info{}, driver.Markf(driver.ErrUnusable, "%s is a folder, not a disk", f.name)
	case kind == unix.S_IFSOCK:
		return driver.Info{}, driver.Markf(driver.ErrUnusable, "%s is a socket: for the NBD server behind it, write 'nbd+unix:///?socket=%s'", f.name, f.name)
	case kind == unix.S_IFBLK:
		f.device = true
	}
	if f.device && f.writable {
		err = f.claimDevice()
	} else if f.fds.control, err = unix.Open(f.path, f.access(), 0); err != nil {
		err = f.unusable(err)
	}
	if err != nil {
		return driver.Info{}, err
	}
	// The stamp comes first, so that it is no newer than anything else we learn.
	f.disk = disk.New(f.gen.Side, disk.File{FD: f.fds.control, Path: f.path})
	stamp, err := f.disk.Stamp(f.gen.Ctx)
	if err != nil {
		return driver.Info{}, f.unusable(err)
	}
	size, err := f.size()
	if err == nil {
		err = f.openData()
	}
	if err != nil {
		return driver.Info{}, f.unusable(err)
	}
	info := driver.LocalInfo(driver.File, size)
	info.ID, info.Stamp, info.ReadOnly = osfile.DiskID(f.fds.control), stamp, !f.writable
	if f.device {
		locked, _ := unix.IoctlGetUint32(f.fds.control, unix.BLKROGET)
		info.Medium, info.ReadOnly = driver.Device, info.ReadOnly || locked != 0
		sector, _ := unix.IoctlGetUint32(f.fds.control, unix.BLKSSZGET)
		info.SectorSize = int64(sector)
	} else {
		info.CanOffload = offloads(f.fds.control)
	}
	return info, nil
}

// inspectFolder checks that Resize could create the file.
func (f *file) inspectFolder() (driver.Info, error) {
	if _, err := os.Lstat(f.path); err == nil {
		if _, err := os.Stat(f.path); err == nil { // another shard has just made it
			return f.inspect()
		}
		return driver.Info{}, driver.Markf(driver.ErrUnusable, "%s is a symbolic link to a file that does not exist", f.name)
	}
	folder, _ := filepath.Split(f.path)
	fd, err := unix.Open(folder, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err == nil {
		defer osfile.CloseQuietly(fd)
		err = unix.Faccessat(unix.AT_FDCWD, folder, unix.W_OK|unix.X_OK, unix.AT_EACCESS)
	}
	if err != nil {
		return driver.Info{}, driver.Markf(driver.ErrUnusable, "cannot create a file in %s: %w", driver.Printable(folder), err)
	}
	if err := tryMode(folder, f.gen.Side.Creation.Mode); err != nil {
		return driver.Info{}, driver.Markf(driver.ErrUnusable, "cannot create %s: %v", f.name, err) // without its errno: root would do no better
	}
	f.missing = true
	info := driver.LocalInfo(driver.File, 0)
	info.CanOffload, info.Mode = offloads(fd), disk.ModeToCome(f.path, usualMode, f.gen.Side.Creation)
	return info, nil
}

// tryMode fails if a file in folder cannot have a mode that was asked for. It tries that on an
// empty one, which has a name for a moment only where the filesystem insists.
func tryMode(folder string, mode fs.FileMode) error {
	if mode == 0 {
		return nil
	}
	fd, err := unix.Open(folder, unix.O_TMPFILE|unix.O_RDWR|unix.O_CLOEXEC, uint32(mode))
	if err != nil {
		path := folder + ".nbdcpy-" + rand.Text()
		if fd, err = unix.Open(path, unix.O_CREAT|unix.O_EXCL|unix.O_RDWR|unix.O_CLOEXEC, uint32(mode)); err == nil {
			defer func() { _ = unix.Unlink(path) }()
		}
	}
	if err == nil { // or else the real one fails too, and says why
		defer osfile.CloseQuietly(fd)
		return disk.Furnish(fd, folder, driver.Creation{Mode: mode})
	}
	return nil
}

func (f *file) access() int {
	if f.writable {
		return unix.O_RDWR | unix.O_CLOEXEC
	}
	return unix.O_RDONLY | unix.O_CLOEXEC
}

// claimDevice opens a device that nothing has mounted. It keeps others from
// mounting it too, unless it is to be shared.
func (f *file) claimDevice() (err error) {
	for range claimAttempts {
		if f.fds.control, err = unix.Open(f.path, f.access()|unix.O_EXCL, 0); !errors.Is(err, unix.EBUSY) || f.gen.Ctx.Err() != nil {
			break
		}
		time.Sleep(claimInterval)
	}
	switch {
	case errors.Is(err, unix.EBUSY) && isLocked(f.path):
		return disk.Busy(f.gen.Side)
	case errors.Is(err, unix.EBUSY):
		return driver.Markf(driver.ErrUnusable, "%s is mounted or otherwise in use: unmount it first", f.name)
	case err == nil && f.gen.Side.Shared:
		exclusive := f.fds.control
		f.fds.control, err = f.reopen(0)
		osfile.CloseQuietly(exclusive)
	}
	if err != nil {
		return f.unusable(err)
	}
	return nil
}

// openData opens the descriptors that carry data, once control is open.
func (f *file) openData() (err error) {
	if f.fds.buffered, err = f.reopen(0); err != nil {
		return err
	}
	if fs := osfile.FilesystemOf(f.fds.control); f.writable && !f.device && !fs.OneSyncTells() {
		f.late = osfile.NewLateErrors(f.gen.Loop, fs)
	}
	if f.cache.attach(f.fds, f.device) {
		f.fds.direct, _ = f.reopen(unix.O_DIRECT) // not every filesystem has it
	}
	return nil
}

// reopen opens the very file that control names, whatever its path leads to now.
func (f *file) reopen(flags int) (int, error) {
	return unix.Open(osfile.DescriptorPath(f.fds.control), f.access()|flags, 0)
}

func (f *file) size() (int64, error) { return unix.Seek(f.fds.control, 0, io.SeekEnd) }
