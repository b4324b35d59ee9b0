package disk

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

// maxNameBytes keeps a name whole on its way from a far end.
const maxNameBytes = 1024

// Named returns an identity on this host, whose Name is short and safe to show.
func Named(basis driver.Basis, name string) driver.Identity {
	if name = driver.Printable(name); len(name) > maxNameBytes {
		name = fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(name)))
	}
	return driver.Identity{Basis: basis, Host: osfile.Host(), Name: name}
}

// known is what a disk is known by.
type known struct {
	driver.Identity
	// stampID is empty for a device that has no lasting id.
	stampID string
}

// identify gives nothing for what is neither a regular file nor a block device.
func identify(fd int) known {
	st, err := freshStatus(fd)
	switch kind := st.Mode & unix.S_IFMT; {
	case err == nil && kind == unix.S_IFBLK:
		return identifyDevice(fd, unix.Mkdev(st.Rdev_major, st.Rdev_minor))
	case err != nil || kind != unix.S_IFREG:
		return known{}
	}
	fs := osfile.FilesystemOf(fd)
	if !fs.KeepsInodes() {
		path, _ := os.Readlink(osfile.DescriptorPath(fd))
		return known{Named(driver.ByPath, path), fileID(&st, fs)}
	}
	return known{Named(driver.ByInode, filesystemID(fd, &st)+inodeAndBirth(&st)), fileID(&st, fs)}
}

// identifyPath gives nothing for a path that leads nowhere.
func identifyPath(path string) known {
	fd, err := openToLook(path)
	if err != nil {
		return known{}
	}
	defer osfile.CloseQuietly(fd)
	return identify(fd)
}

// openToLook goes beyond O_PATH only where identify needs an ioctl: to open
// anything else may block, and to close it may take the late error of a write.
func openToLook(path string) (int, error) {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	var st unix.Stat_t
	if err != nil || unix.Fstat(fd, &st) != nil {
		return fd, err
	}
	if kind := st.Mode & unix.S_IFMT; kind == unix.S_IFBLK || kind == unix.S_IFREG && osfile.FilesystemOf(fd) == unix.XFS_SUPER_MAGIC {
		if opened, err := unix.Open(osfile.DescriptorPath(fd), unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0); err == nil {
			osfile.CloseQuietly(fd)
			return opened, nil
		}
	}
	return fd, nil
}

// inodeAndBirth has both, since the number alone may pass from a removed file to the next new one.
func inodeAndBirth(st *unix.Statx_t) string {
	if st.Mask&unix.STATX_BTIME == 0 {
		return fmt.Sprintf(":%d", st.Ino)
	}
	return fmt.Sprintf(":%d:%d", st.Ino, nanoseconds(st.Btime))
}

// filesystemID avoids the device's number, which the next boot may give to another.
func filesystemID(fd int, st *unix.Statx_t) string {
	var fs unix.Statfs_t
	_ = unix.Fstatfs(fd, &fs) // zero is no id
	id, device := uint64(uint32(fs.Fsid.Val[1]))<<32|uint64(uint32(fs.Fsid.Val[0])), unix.Mkdev(st.Dev_major, st.Dev_minor)
	if geometry, ok := osfile.XFSGeometryOf(fd); ok {
		id = binary.BigEndian.Uint64(geometry.UUID[:]) ^ binary.BigEndian.Uint64(geometry.UUID[8:])
	}
	switch {
	case id != 0 && id != device:
		return fmt.Sprintf("%016x", id)
	case st.Mask&unix.STATX_BTIME != 0: // the birth tells files apart well enough
		return fmt.Sprintf("type-%x", uint32(fs.Type))
	}
	for _, m := range osfile.Mounts() {
		if m.Device == device && osfile.Filesystem(fs.Type).Remote() {
			return m.Source
		}
	}
	return fmt.Sprintf("device-%d", device)
}
