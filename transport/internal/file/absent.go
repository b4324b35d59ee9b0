package file

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/osfile"
)

// maxLinks is the kernel's bound on the symbolic links in one path.
const maxLinks = 40

// amongDevices reports whether an absent path leads to where device nodes are
// kept. A filesystem that is mounted below /dev, such as /dev/shm, is not that.
func amongDevices(path string) bool {
	fd, ok := nearestFolder(path)
	if !ok {
		return false
	}
	defer osfile.CloseQuietly(fd)
	var folder, dev unix.Stat_t
	if unix.Fstat(fd, &folder) != nil {
		return false
	}
	// In a container or a chroot, /dev may be any filesystem, or only a folder.
	resolved, _ := os.Readlink(osfile.DescriptorPath(fd))
	if strings.HasPrefix(resolved+"/", "/dev/") && unix.Stat("/dev", &dev) == nil && dev.Dev == folder.Dev {
		return true
	}
	// The kernel's own may be mounted anywhere, and statfs takes it for a tmpfs or ramfs.
	fs := osfile.FilesystemOf(fd)
	return (fs == unix.TMPFS_MAGIC || fs == unix.RAMFS_MAGIC) &&
		slices.ContainsFunc(osfile.Mounts(), func(m osfile.Mount) bool { return m.Device == folder.Dev && m.Kind == "devtmpfs" })
}

// nearestFolder opens the last folder that exists on the way to an absolute
// path. It follows links that lead nowhere, and leaves ".." to the kernel.
func nearestFolder(path string) (fd int, ok bool) {
	for links := 0; path != "" && links <= maxLinks; {
		path = strings.TrimRight(path, "/")
		folder, _ := filepath.Split(path)
		if target, err := os.Readlink(path); err == nil {
			if links++; !filepath.IsAbs(target) {
				target = folder + target
			}
			path = target
		} else if fd, err := unix.Open(folder, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0); err == nil {
			return fd, true
		} else {
			path = folder
		}
	}
	return -1, false
}
