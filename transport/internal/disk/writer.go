package disk

import (
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

// otherWriter is Info.Writer for one file.
func (d *Disk) otherWriter(f File) string {
	if d.strangeQEMUWrites(f) {
		return "QEMU has it open for writing"
	}
	names := []string{osfile.DiskID(f.FD)}
	if st := new(unix.Stat_t); unix.Fstat(f.FD, st) == nil && st.Mode&unix.S_IFMT == unix.S_IFBLK {
		names = append(names, osfile.DeviceID(st.Rdev)) // DiskID calls a loop device by its file
	}
	seen := map[uint64]bool{}
	for _, m := range osfile.Mounts() {
		if !m.Writable {
			continue
		}
		if device := m.BlockDevice(); device != 0 && restsOn(device, names, seen) {
			return "it is mounted for writing at " + driver.Printable(m.Point)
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
	dir := sysfsOf(device)
	below := func(entry string) bool { return restsOn(osfile.ParseDevice(dir.value(entry+"/dev")), disks, seen) }
	if dir.isPartition() {
		return below("..")
	}
	if backing := dir.value("loop/backing_file"); backing != "" {
		st, err := osfile.CachedStatus(backing)
		if st.Mode&unix.S_IFMT == unix.S_IFBLK {
			return restsOn(unix.Mkdev(st.Rdev_major, st.Rdev_minor), disks, seen)
		}
		return err == nil && slices.Contains(disks, osfile.InodeID(unix.Mkdev(st.Dev_major, st.Dev_minor), st.Ino))
	}
	parts, _ := os.ReadDir(string(dir) + "slaves")
	return slices.ContainsFunc(parts, func(part os.DirEntry) bool { return below("slaves/" + part.Name()) })
}
