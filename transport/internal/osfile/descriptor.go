// Package osfile holds what several kinds of endpoint must know about descriptors,
// paths, the filesystems behind them, and child processes.
package osfile

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// DescriptorPath returns a path that leads to what fd has open.
func DescriptorPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

// CloseQuietly is for a descriptor whose close has nothing to tell.
func CloseQuietly(fd int) { _ = unix.Close(fd) }

// Duplicate returns a copy of fd that is not one of the standard three.
func Duplicate(fd int) (int, error) { return unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 3) }

// IsInherited reports whether path leads to what the descriptor has open.
func IsInherited(path string, fd int) bool {
	var named, open unix.Stat_t
	return unix.Stat(path, &named) == nil && unix.Fstat(fd, &open) == nil && named.Dev == open.Dev && named.Ino == open.Ino
}

// Absolute is filepath.Abs without the cleaning that can change a path's
// meaning: of ".." behind a symbolic link, and of a final slash.
func Absolute(path string) (string, error) {
	if !filepath.IsAbs(path) {
		dir, err := os.Getwd()
		if err != nil {
			return "", err
		}
		path = dir + "/" + path
	}
	if slices.Contains(strings.Split(path, "/"), "..") || strings.HasSuffix(path, "/") || strings.HasSuffix(path, "/.") {
		return path, nil
	}
	return filepath.Clean(path), nil
}

// SyncFolderOf makes the name of the file at an absolute path durable.
func SyncFolderOf(path string) error {
	folder, _ := filepath.Split(path)
	fd, err := unix.Open(folder, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.EACCES) { // then the file is not one that we created
		return nil
	} else if err != nil {
		return err
	}
	defer CloseQuietly(fd)
	// Some filesystems have no way to sync a folder, and say so.
	if err := unix.Fsync(fd); !errors.Is(err, unix.EINVAL) {
		return err
	}
	return nil
}
