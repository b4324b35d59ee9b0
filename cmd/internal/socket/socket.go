// Package socket makes and reaches Unix sockets that only their owner, or the user and group
// whom they are given to, can use, at paths of any length.
package socket

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// MaxPath is the longest path that fits in a socket's address.
const MaxPath = 107

// shortened calls use with an address for path, which leads through a
// descriptor of its folder if the path itself is too long.
func shortened(path string, use func(address string) error) error {
	if len(path) <= MaxPath {
		return use(path)
	}
	dir, name := filepath.Split(path)
	fd, err := unix.Open(dir, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return &fs.PathError{Op: "open", Path: dir, Err: err}
	}
	defer func() { _ = unix.Close(fd) }()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", fd, name))
}

// Dial connects to the socket at an absolute path.
func Dial(path string) (conn *net.UnixConn, err error) {
	err = shortened(path, func(address string) error {
		c, err := net.DialTimeout("unix", address, time.Second)
		conn, _ = c.(*net.UnixConn)
		return err
	})
	return conn, err
}

// Listen makes a socket at an absolute path, with mode 0600 from the start. It
// replaces one that nobody listens on, and nothing else. Close removes it.
func Listen(path string) (net.Listener, error) {
	if err := removeStale(path); err != nil {
		return nil, err
	}
	l, err := listen(path)
	if err != nil {
		return nil, err
	}
	return &listener{Listener: l, path: path}, nil
}

func listen(path string) (net.Listener, error) {
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		// Linux gives the file the mode that the socket has when it is bound.
		errControl := raw.Control(func(fd uintptr) { err = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(errControl, err)
	}}
	var l net.Listener
	err := shortened(path, func(address string) (err error) {
		l, err = config.Listen(context.Background(), "unix", address)
		return err
	})
	if err != nil {
		return nil, err
	}
	l.(*net.UnixListener).SetUnlinkOnClose(false)
	return l, nil
}

func removeStale(path string) error {
	info, err := os.Lstat(path)
	if err != nil {
		return nil // if it is more than absent, binding says so
	}
	if info.Mode().Type() != fs.ModeSocket {
		return errors.New("a file that is not a socket is in the way")
	}
	conn, err := Dial(path)
	switch {
	case err == nil:
		_ = conn.Close() // nothing was sent
		return errors.New("another process is listening there")
	case errors.Is(err, syscall.ECONNREFUSED):
		return os.Remove(path)
	}
	return err
}

type listener struct {
	net.Listener
	path   string
	folder *os.File // through which path leads, or nil
	unlink sync.Once
}

func (l *listener) Close() error {
	l.unlink.Do(func() {
		_ = os.Remove(l.path) // one left behind is replaced next time
		_ = l.folder.Close()
	})
	return l.Listener.Close()
}

// Peer returns the credentials of the process at the other end.
func Peer(conn *net.UnixConn) (peer *unix.Ucred, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	errControl := raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	return peer, errors.Join(errControl, err)
}
