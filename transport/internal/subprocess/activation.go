package subprocess

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

// trampolineName is argv[0] of this program when it runs only to become a
// server. Socket activation wants LISTEN_PID to be the server's own id, which
// Go cannot put into the environment between fork and exec.
const trampolineName = "nbdcpy-socket-activation"

// This is done in init so that it works in every program that has this package,
// tests included, and on the main thread, which carries the Pdeathsig.
func init() {
	if len(os.Args) < 3 || os.Args[0] != trampolineName {
		return
	}
	env := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "LISTEN_") })
	env = append(env, "LISTEN_FDS=1", "LISTEN_PID="+strconv.Itoa(os.Getpid()))
	err := syscall.Exec(os.Args[1], os.Args[2:], env)
	fmt.Fprintf(os.Stderr, "cannot run %s: %v\n", os.Args[1], err)
	os.Exit(127)
}

// privateSocket returns a listening socket, and an O_PATH descriptor through
// which to connect to it. Its name is gone on return, so nobody else can reach
// it and nothing is left to clean up, however this process ends.
func privateSocket() (listener *os.File, handle int, err error) {
	dir, err := os.MkdirTemp("", "nbdcpy-")
	if err != nil {
		return nil, -1, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	// The folder's own path may be too long for a socket address.
	folder, err := unix.Open(dir, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, -1, err
	}
	defer osfile.CloseQuietly(folder)
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, -1, err
	}
	path := osfile.DescriptorPath(folder) + "/socket"
	if err = unix.Bind(fd, &unix.SockaddrUnix{Name: path}); err == nil {
		err = unix.Listen(fd, driver.MaxConnections)
	}
	if err == nil {
		handle, err = unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	}
	if err != nil {
		osfile.CloseQuietly(fd)
		return nil, -1, err
	}
	return os.NewFile(uintptr(fd), "listener"), handle, nil
}
