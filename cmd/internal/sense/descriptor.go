package sense

import (
	"golang.org/x/sys/unix"

	"nbdcpy/transport"
)

// IsDescriptor reports whether a destination is what this process has open as fd.
func IsDescriptor(destination transport.Endpoint, fd int) bool {
	var named, open unix.Stat_t
	return !destination.IsNull() && stat(destination, &named) && unix.Fstat(fd, &open) == nil && named.Dev == open.Dev && named.Ino == open.Ino
}

func stat(destination transport.Endpoint, into *unix.Stat_t) bool {
	if destination.IsStream() && destination.Path() == "" {
		return unix.Fstat(unix.Stdout, into) == nil
	}
	return unix.Stat(destination.Path(), into) == nil
}

// isTerminal goes by Linux's device numbers, because merely opening a device can act on it.
func isTerminal(destination transport.Endpoint) bool {
	var st unix.Stat_t
	if !stat(destination, &st) || st.Mode&unix.S_IFMT != unix.S_IFCHR {
		return false
	}
	const ttyMajor, consoleMajor, firstPtyMajor, lastPtyMajor = 4, 5, 136, 143
	major := unix.Major(st.Rdev)
	return major == ttyMajor || major == consoleMajor || firstPtyMajor <= major && major <= lastPtyMajor
}
