package disk

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

// sysfs is the folder, with a final slash, in which the kernel describes a block device.
type sysfs string

func sysfsOf(device uint64) sysfs {
	return sysfs(fmt.Sprintf("/sys/dev/block/%d:%d/", unix.Major(device), unix.Minor(device)))
}

// value is empty for an entry that is absent.
func (dir sysfs) value(entry string) string {
	text, _ := os.ReadFile(string(dir) + entry)
	return strings.TrimSuffix(string(text), "\n")
}

func (dir sysfs) isPartition() bool { return dir.value("partition") != "" }

func identifyDevice(fd int, device uint64) known {
	dir := sysfsOf(device)
	if !dir.isPartition() {
		return dir.identifyWhole(fd, device)
	}
	parent := dir + "../"
	k := parent.identifyWhole(fd, osfile.ParseDevice(parent.value("dev")))
	if k.Identity = Named(driver.ByDevice, k.Name+"+"+dir.value("start")); k.stampID != "" {
		k.stampID = "device:" + k.Name
	}
	return k
}

// identifyWhole takes a descriptor of the device, or of one of its partitions.
func (dir sysfs) identifyWhole(fd int, device uint64) known {
	if path := dir.backing(fd); path != "" {
		if k := identifyPath(path); k.Basis != 0 {
			return k
		}
	}
	for _, own := range [][2]string{{"dm", "dm/uuid"}, {"md", "md/uuid"}, {"wwid", "wwid"}, {"wwid", "device/wwid"}} {
		if id := strings.Join(strings.Fields(dir.value(own[1])), " "); strings.Trim(id, "0-") != "" {
			named := Named(driver.ByDevice, own[0]+":"+id)
			return known{named, "device:" + named.Name}
		}
	}
	name := fmt.Sprintf("number:%d:%d:%s:%s", unix.Major(device), unix.Minor(device), osfile.Boot(), dir.value("diskseq"))
	return known{Identity: Named(driver.ByDevice, name)}
}

// backing returns the path of what a loop device shows from its start, if that path still leads there.
func (dir sysfs) backing(fd int) string {
	path := dir.value("loop/backing_file")
	if path == "" {
		return ""
	}
	var st unix.Stat_t
	loop, err := unix.IoctlLoopGetStatus64(fd)
	if err != nil || loop.Offset != 0 || unix.Stat(path, &st) != nil || st.Dev != loop.Device || st.Ino != loop.Inode {
		return ""
	}
	return path
}

// openBacking opens the regular file that a whole loop device stands for.
func openBacking(loop int, access int) (fd int, path string, ok bool) {
	var st unix.Stat_t
	if unix.Fstat(loop, &st) != nil {
		return -1, "", false
	}
	if path = sysfsOf(st.Rdev).backing(loop); path == "" {
		return -1, "", false
	}
	fd, err := unix.Open(path, access|unix.O_CLOEXEC, 0)
	if err != nil {
		if fd, err = unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0); err != nil {
			return -1, "", false
		}
	}
	if !isDevice(fd) {
		return fd, path, true
	}
	defer osfile.CloseQuietly(fd)
	return openBacking(fd, access)
}

func isDevice(fd int) bool {
	var st unix.Stat_t
	return unix.Fstat(fd, &st) == nil && st.Mode&unix.S_IFMT == unix.S_IFBLK
}
