package file

import (
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// mount is a line of /proc/self/mountinfo.
type mount struct {
	device              uint64
	point, kind, source string
	writable            bool // the filesystem is, whether or not through this mount
}

var mountEscapes = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

// mounts returns those that this process can see.
func mounts() (all []mount) {
	table, _ := os.ReadFile("/proc/self/mountinfo")
	for line := range strings.Lines(string(table)) {
		before, after, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " - ")
		place, fs := strings.Split(before, " "), strings.Split(after, " ")
		if len(place) >= 5 && len(fs) >= 3 {
			all = append(all, mount{
				device: parseDevice(place[2]), point: mountEscapes.Replace(place[4]),
				kind: fs[0], source: mountEscapes.Replace(fs[1]), writable: strings.HasPrefix(fs[2], "rw"),
			})
		}
	}
	return all
}

// blockDevice returns the device that holds the filesystem, or zero.
func (m mount) blockDevice() uint64 {
	if unix.Major(m.device) != 0 {
		return m.device
	}
	// Btrfs goes by a number of its own.
	if strings.HasPrefix(m.source, "/dev/") {
		if st, err := cachedStatus(m.source); err == nil && st.Mode&unix.S_IFMT == unix.S_IFBLK {
			return unix.Mkdev(st.Rdev_major, st.Rdev_minor)
		}
	}
	return 0
}

// parseDevice reads MAJOR:MINOR, and gives zero for anything else.
func parseDevice(text string) uint64 {
	left, right, _ := strings.Cut(strings.TrimSpace(text), ":")
	major, _ := strconv.ParseUint(left, 10, 32)
	minor, _ := strconv.ParseUint(right, 10, 32)
	return unix.Mkdev(uint32(major), uint32(minor))
}
