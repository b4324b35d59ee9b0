package osfile

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// XFSGeometry is struct xfs_fsop_geom_v4.
type XFSGeometry struct {
	_     [16]uint32
	UUID  [16]byte
	_     [3]uint32
	Flags uint32
	_     [2]uint64
}

// XFSReflink is the flag of a filesystem whose files can share blocks.
const XFSReflink = 1 << 20

// XFSGeometryOf reports false for a file that is not on XFS, or is open by O_PATH.
func XFSGeometryOf(fd int) (geometry XFSGeometry, ok bool) {
	const getGeometry = 0x8070587c
	if FilesystemOf(fd) != unix.XFS_SUPER_MAGIC {
		return geometry, false
	}
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), getGeometry, uintptr(unsafe.Pointer(&geometry)))
	return geometry, errno == 0
}
