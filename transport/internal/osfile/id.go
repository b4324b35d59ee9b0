package osfile

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// DiskID is Info.ID for a file or block device, and empty for anything else.
func DiskID(fd int) string {
	const loopMajor = 7
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil {
		return ""
	}
	switch st.Mode & unix.S_IFMT {
	case unix.S_IFREG:
		return InodeID(st.Dev, st.Ino)
	case unix.S_IFBLK:
		device := st.Rdev
		// A partition answers for its whole loop device, but is not all of it.
		_, err := os.Stat(fmt.Sprintf("/sys/dev/block/%d:%d/partition", unix.Major(device), unix.Minor(device)))
		if unix.Major(device) == loopMajor && err != nil {
			if loop, err := unix.IoctlLoopGetStatus64(fd); err == nil && loop.Offset == 0 {
				if loop.Rdevice == 0 {
					return InodeID(loop.Device, loop.Inode)
				}
				device = loop.Rdevice
			}
		}
		return DeviceID(device)
	}
	return ""
}

// DeviceID names a block device.
func DeviceID(device uint64) string { return fmt.Sprintf("device:%d", device) }

// InodeID names a file of any type.
func InodeID(device, inode uint64) string { return fmt.Sprintf("inode:%d:%d", device, inode) }
