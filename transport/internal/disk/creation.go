package disk

import (
	"encoding/binary"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
)

// Furnish gives a file that has just been made, and is to be found at path, its owner and its mode.
func Furnish(fd int, path string, c driver.Creation) error {
	folder, _ := filepath.Split(path)
	if st := new(unix.Stat_t); c.For != nil && unix.Stat(folder, st) == nil && int(st.Uid) == c.For.UID {
		group := c.For.GID
		if st.Mode&unix.S_ISGID != 0 {
			group = int(st.Gid)
		}
		_ = unix.Fchown(fd, c.For.UID, group) // as far as the filesystem has owners
	}
	if c.Mode == 0 {
		return nil
	}
	_ = unix.Fchmod(fd, uint32(c.Mode)) // some filesystems refuse this, and some only pretend
	if mode := modeOf(fd); mode != c.Mode {
		return driver.Markf(unix.EPERM, "its filesystem gives it mode %04o, and not %04o: change how that is mounted, or use --restart without --mode", mode, c.Mode)
	}
	return nil
}

func modeOf(fd int) fs.FileMode {
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil {
		return 0
	}
	return fs.FileMode(st.Mode).Perm()
}

// ModeToCome is Info.Mode for a file that is missing at path, and whose maker would ask for usual.
func ModeToCome(path string, usual fs.FileMode, c driver.Creation) fs.FileMode {
	if c.Mode != 0 {
		return c.Mode
	}
	folder, _ := filepath.Split(path)
	if allowed, ok := inherited(folder); ok {
		return usual & allowed
	}
	return usual &^ umask()
}

// inherited returns what a folder's default ACL, which takes the place of the umask, allows a new file.
func inherited(folder string) (allowed fs.FileMode, ok bool) {
	const (
		headerBytes, entryBytes    = 4, 8
		owner, group, mask, others = 0x01, 0x04, 0x10, 0x20
	)
	acl := make([]byte, 4096)
	n, err := unix.Getxattr(folder, "system.posix_acl_default", acl)
	if err != nil {
		return 0, false
	}
	rights := map[uint16]fs.FileMode{}
	for at := headerBytes; at+entryBytes <= n; at += entryBytes {
		tag := binary.LittleEndian.Uint16(acl[at:])
		if tag == mask { // it follows the group's entry, and stands for it in the mode
			tag = group
		}
		rights[tag] = fs.FileMode(acl[at+2] & 7)
	}
	return rights[owner]<<6 | rights[group]<<3 | rights[others], true
}

// umask is read from /proc, because the system call would change it for all threads meanwhile.
func umask() fs.FileMode {
	status, _ := os.ReadFile("/proc/self/status")
	for line := range strings.Lines(string(status)) {
		if value, ok := strings.CutPrefix(line, "Umask:"); ok {
			mask, _ := strconv.ParseUint(strings.TrimSpace(value), 8, 32)
			return fs.FileMode(mask)
		}
	}
	return 0o022
}
