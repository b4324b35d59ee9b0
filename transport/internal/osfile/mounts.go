package osfile

import (
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Mount is a line of /proc/self/mountinfo.
type Mount struct {
	Device              uint64
	Point, Kind, Source string
	Writable            bool // the filesystem is, whether or not through this mount
}

var mountEscapes = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

// Mounts returns those that this process can see.
func Mounts() (all []Mount) {
	table, _ := os.ReadFile("/proc/self/mountinfo")
	for line := range strings.Lines(string(table)) {
		before, after, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " - ")
		place, fs := strings.Split(before, " "), strings.Split(after, " ")
		if len(place) >= 5 && len(fs) >= 3 {
			all = append(all, Mount{
				Device: ParseDevice(place[2]), Point: mountEscapes.Replace(place[4]),
				Kind: fs[0], Source: mountEscapes.Replace(fs[1]), Writable: strings.HasPrefix(fs[2], "rw"),
			})
		}
	}
	return all
}

// BlockDevice returns the device that holds the filesystem, or zero.
func (m Mount) BlockDevice() uint64 {
	if unix.Major(m.Device) != 0 {
		return m.Device
	}
	// Btrfs goes by a number of its own.
	if strings.HasPrefix(m.Source, "/dev/") {
		if st, err := CachedStatus(m.Source); err == nil && st.Mode&unix.S_IFMT == unix.S_IFBLK {
			return unix.Mkdev(st.Rdev_major, st.Rdev_minor)
		}
	}
	return 0
}

// ParseDevice reads MAJOR:MINOR, and gives zero for anything else.
func ParseDevice(text string) uint64 {
	left, right, _ := strings.Cut(strings.TrimSpace(text), ":")
	major, _ := strconv.ParseUint(left, 10, 32)
	minor, _ := strconv.ParseUint(right, 10, 32)
	return unix.Mkdev(uint32(major), uint32(minor))
}

// CachedStatus spares the wait for a file server that has nothing to do with the copy.
func CachedStatus(path string) (st unix.Statx_t, err error) {
	err = unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC, unix.STATX_TYPE|unix.STATX_INO, &st)
	return st, err
}
