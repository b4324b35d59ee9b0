package file

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

// QEMU shows each permission that it holds on an image as a shared lock on one
// byte. Those from qemuLocks.end on are what it denies to others.
var (
	qemuLocks     = span{100, 200}
	qemuWriteLock = span{101, 102}
)

// otherWriter is Info.Writer for what fd has open.
func otherWriter(fd int) string {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: qemuWriteLock.start, Len: qemuWriteLock.end - qemuWriteLock.start}
	if unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &lock) == nil && lock.Type == unix.F_RDLCK &&
		lock.Start >= qemuLocks.start && lock.Len > 0 && lock.Start+lock.Len <= qemuLocks.end {
		return "QEMU has it open for writing"
	}
	names := []string{osfile.DiskID(fd)}
	if st := new(unix.Stat_t); unix.Fstat(fd, st) == nil && st.Mode&unix.S_IFMT == unix.S_IFBLK {
		names = append(names, osfile.DeviceID(st.Rdev)) // DiskID calls a loop device by its file
	}
	seen := map[uint64]bool{}
	for _, m := range mounts() {
		if !m.writable {
			continue
		}
		if device := m.blockDevice(); device != 0 && restsOn(device, names, seen) {
			return "it is mounted for writing at " + driver.Printable(m.point)
		}
	}
	return ""
}

// restsOn reports whether a block device is one of the named disks, or is made
// from one: as a partition, a loop device, a volume or an array. It passes over
// the devices that it has seen.
func restsOn(device uint64, disks []string, seen map[uint64]bool) bool {
	if seen[device] {
		return false
	}
	seen[device] = true
	if slices.Contains(disks, osfile.DeviceID(device)) {
		return true
	}
	dir := fmt.Sprintf("/sys/dev/block/%d:%d/", unix.Major(device), unix.Minor(device))
	below := func(entry string) bool {
		number, err := os.ReadFile(dir + entry + "/dev")
		return err == nil && restsOn(parseDevice(string(number)), disks, seen)
	}
	if unix.Access(dir+"partition", unix.F_OK) == nil {
		return below("..")
	}
	if backing, err := os.ReadFile(dir + "loop/backing_file"); err == nil {
		st, err := cachedStatus(strings.TrimSuffix(string(backing), "\n"))
		if st.Mode&unix.S_IFMT == unix.S_IFBLK {
			return restsOn(unix.Mkdev(st.Rdev_major, st.Rdev_minor), disks, seen)
		}
		return err == nil && slices.Contains(disks, osfile.InodeID(unix.Mkdev(st.Dev_major, st.Dev_minor), st.Ino))
	}
	parts, _ := os.ReadDir(dir + "slaves")
	return slices.ContainsFunc(parts, func(part os.DirEntry) bool { return below("slaves/" + part.Name()) })
}

// cachedStatus spares the wait for a file server that has nothing to do with the copy.
func cachedStatus(path string) (st unix.Statx_t, err error) {
	err = unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC, unix.STATX_TYPE|unix.STATX_INO, &st)
	return st, err
}
