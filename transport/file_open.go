package transport

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// A device that another shard is just looking at, or that a killed process is
// just letting go of, is busy for a moment.
const (
	claimAttempts = 25
	claimInterval = 20 * time.Millisecond
)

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

func openFile(g *generation) (backend, Info, error) {
	f := newFile(g)
	info, err := f.inspect()
	for _, held := range g.side.locks {
		if err == nil && !f.missing {
			err = f.takeLock(held)
		}
	}
	if err != nil {
		_ = f.fds.close() // nothing was written
		return nil, Info{}, err
	}
	info.CanZero, info.CanExtents = f.writable, !f.device
	info.Missing, info.Engine = f.missing, engineName(g.engine.ring)
	return f, info, nil
}

func (f *file) unusable(err error) error {
	return markf(ErrUnusable, "cannot open %s: %w", f.name, err)
}

// inspect opens the file if it exists, and changes nothing.
func (f *file) inspect() (Info, error) {
	var st unix.Stat_t
	err := unix.Stat(f.path, &st)
	switch kind := st.Mode & unix.S_IFMT; {
	case errors.Is(err, unix.ENOENT) && f.writable && amongDevices(f.path):
		// It would otherwise become a file that fills the memory.
		return Info{}, markf(ErrUnusable, "there is no device %s: %w", f.name, unix.ENOENT)
	case errors.Is(err, unix.ENOENT) && f.writable:
		return f.inspectFolder()
	case err != nil:
		return Info{}, f.unusable(err)
	case kind == unix.S_IFDIR:
		return Info{}, markf(ErrUnusable, "%s is a folder, not a disk", f.name)
	case kind == unix.S_IFSOCK:
		return Info{}, markf(ErrUnusable, "%s is a socket: for the NBD server behind it, write 'nbd+unix:///?socket=%s'", f.name, f.name)
	case kind == unix.S_IFBLK:
		f.device = true
	}
	if f.device && f.writable {
		err = f.claimDevice()
	} else if f.fds.control, err = unix.Open(f.path, f.access(), 0); err != nil {
		err = f.unusable(err)
	}
	if err != nil {
		return Info{}, err
	}
	// The stamp comes first, so that it is no newer than anything else we learn.
	stamp, err := f.stampOf(f.fds.control)
	if err != nil {
		return Info{}, f.unusable(err)
	}
	if f.gen.side.name == Source && !f.device {
		f.outwait(stamp.Modified)
	}
	size, err := f.size()
	if err == nil {
		err = f.openData()
	}
	if err != nil {
		return Info{}, f.unusable(err)
	}
	info := localInfo(File, size)
	info.ID, info.Stamp, info.ReadOnly = diskID(f.fds.control), stamp, !f.writable
	if f.gen.side.name == Source {
		info.Writer = otherWriter(f.fds.control)
	}
	if f.device {
		locked, _ := unix.IoctlGetUint32(f.fds.control, unix.BLKROGET)
		info.Medium, info.ReadOnly = Device, info.ReadOnly || locked != 0
	} else {
		info.CanOffload = offloads(f.fds.control)
	}
	return info, nil
}

// inspectFolder checks that Resize could create the file.
func (f *file) inspectFolder() (Info, error) {
	if _, err := os.Lstat(f.path); err == nil {
		if _, err := os.Stat(f.path); err == nil { // another shard has just made it
			return f.inspect()
		}
		return Info{}, markf(ErrUnusable, "%s is a symbolic link to a file that does not exist", f.name)
	}
	folder, _ := filepath.Split(f.path)
	fd, err := unix.Open(folder, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err == nil {
		defer closeQuietly(fd)
		err = unix.Faccessat(unix.AT_FDCWD, folder, unix.W_OK|unix.X_OK, unix.AT_EACCESS)
	}
	if err != nil {
		return Info{}, markf(ErrUnusable, "cannot create a file in %s: %w", printable(folder), err)
	}
	f.missing = true
	info := localInfo(File, 0)
	info.CanOffload = offloads(fd)
	return info, nil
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
		if f.fds.control, err = unix.Open(f.path, f.access()|unix.O_EXCL, 0); !errors.Is(err, unix.EBUSY) || f.gen.ctx.Err() != nil {
			break
		}
		time.Sleep(claimInterval)
	}
	switch {
	case errors.Is(err, unix.EBUSY) && isLocked(f.path):
		return f.busy()
	case errors.Is(err, unix.EBUSY):
		return markf(ErrUnusable, "%s is mounted or otherwise in use: unmount it first", f.name)
	case err == nil && f.gen.engine.config.SharedDestination:
		exclusive := f.fds.control
		f.fds.control, err = f.reopen(0)
		closeQuietly(exclusive)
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
	if fs := filesystemOf(f.fds.control); f.writable && !f.device && !fs.oneSyncTells() {
		f.late = newLateErrors(f.gen.engine, fs)
	}
	if f.cache.attach(f.fds, f.device) {
		f.fds.direct, _ = f.reopen(unix.O_DIRECT) // not every filesystem has it
	}
	return nil
}

// reopen opens the very file that control names, whatever its path leads to now.
func (f *file) reopen(flags int) (int, error) {
	return unix.Open(descriptorPath(f.fds.control), f.access()|flags, 0)
}

func (f *file) size() (int64, error) { return unix.Seek(f.fds.control, 0, io.SeekEnd) }

func descriptorPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

func closeQuietly(fd int) { _ = unix.Close(fd) }

// diskID is Info.ID for a file or block device, and empty for anything else.
func diskID(fd int) string {
	const loopMajor = 7
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil {
		return ""
	}
	switch st.Mode & unix.S_IFMT {
	case unix.S_IFREG:
		return inodeID(st.Dev, st.Ino)
	case unix.S_IFBLK:
		device := st.Rdev
		// A partition answers for its whole loop device, but is not all of it.
		_, err := os.Stat(fmt.Sprintf("/sys/dev/block/%d:%d/partition", unix.Major(device), unix.Minor(device)))
		if unix.Major(device) == loopMajor && err != nil {
			if loop, err := unix.IoctlLoopGetStatus64(fd); err == nil && loop.Offset == 0 {
				if loop.Rdevice == 0 {
					return inodeID(loop.Device, loop.Inode)
				}
				device = loop.Rdevice
			}
		}
		return deviceID(device)
	}
	return ""
}

func deviceID(device uint64) string { return fmt.Sprintf("device:%d", device) }

func inodeID(device, inode uint64) string { return fmt.Sprintf("inode:%d:%d", device, inode) }
