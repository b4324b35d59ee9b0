package socket

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// maxLinks is the kernel's bound on the symbolic links of one path.
const maxLinks = 40

// Listen is the package's Listen for a socket that belongs to o. Others may be able to write to its
// folder. So it is made and given away in a private one, and only then moved to its place.
func (o *Owner) Listen(path string) (net.Listener, error) {
	dir, name := filepath.Split(path)
	folder, err := openFolder(dir)
	if err != nil {
		return nil, err
	}
	l, err := o.listenIn(folder, name)
	if err != nil {
		_ = folder.Close()
		return nil, err
	}
	return l, nil
}

func (o *Owner) listenIn(folder *os.File, name string) (net.Listener, error) {
	if err := removeStale(within(folder, name)); err != nil {
		return nil, withoutPath(err)
	}
	temporary := within(folder, ".nbdcpy-"+rand.Text())
	if err := os.Mkdir(temporary, 0o700); err != nil {
		return nil, withoutPath(err)
	}
	defer func() { _ = unix.Rmdir(temporary) }()
	private, err := os.OpenFile(temporary, unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW, 0)
	if err != nil {
		return nil, withoutPath(err)
	}
	defer func() { _ = private.Close() }()
	if st := new(unix.Stat_t); unix.Fstat(int(private.Fd()), st) != nil || int(st.Uid) != os.Geteuid() || st.Mode&0o077 != 0 {
		return nil, errors.New("a folder that is made there does not stay private")
	}
	draft := within(private, "socket")
	l, err := listen(draft)
	if err != nil {
		return nil, withoutPath(err)
	}
	defer func() { _ = os.Remove(draft) }()
	if err = o.take(draft); err == nil {
		err = withoutPath(os.Link(draft, within(folder, name))) // which replaces nothing
	}
	if err != nil {
		_ = l.Close()
		return nil, err
	}
	return &listener{Listener: l, path: within(folder, name), folder: folder}, nil
}

func (o *Owner) take(path string) error {
	_ = unix.Removexattr(path, "system.posix_acl_access") // a folder's default list would share the group's rights
	if err := unix.Chmod(path, o.mode()); err != nil {
		return err
	}
	switch err := unix.Chown(path, o.uid, o.gid); {
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("cannot give the socket to %q: %w; root can, and other users can give it to a group of their own with :GROUP", o, err)
	case err != nil:
		return fmt.Errorf("cannot give the socket to %q: %w", o, err)
	}
	return nil
}

// within is a path that keeps to an open folder, whatever becomes of that folder's name.
func within(folder *os.File, name string) string {
	return fmt.Sprintf("/proc/self/fd/%d/%s", folder.Fd(), name)
}

// withoutPath strips a path that would mean nothing to the user.
func withoutPath(err error) error {
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return errno
	}
	return err
}

// openFolder opens an absolute path, and follows only the symbolic links that are root's or our own.
func openFolder(path string) (*os.File, error) {
	at, err := os.OpenFile("/", unix.O_PATH, 0)
	for rest, links := path, 0; err == nil && rest != ""; {
		var name string
		if name, rest, _ = strings.Cut(rest, "/"); name == "" {
			continue
		}
		next, target, failure := step(at, name)
		switch err = failure; {
		case target == "":
		case links == maxLinks:
			err = unix.ELOOP
		case filepath.IsAbs(target):
			rest, links = target+"/"+rest, links+1
			next, err = os.OpenFile("/", unix.O_PATH, 0)
		default:
			rest, links = target+"/"+rest, links+1
			continue
		}
		_ = at.Close()
		at = next
	}
	return at, err
}

// step opens an entry of a folder, or else returns the target of the link that it is.
func step(folder *os.File, name string) (next *os.File, target string, err error) {
	if next, err = os.OpenFile(within(folder, name), unix.O_PATH|unix.O_NOFOLLOW, 0); err != nil {
		return nil, "", withoutPath(err)
	}
	info, err := next.Stat()
	if err == nil && info.Mode().Type() != fs.ModeSymlink {
		return next, "", nil
	}
	defer func(link *os.File) { _ = link.Close() }(next)
	if err != nil {
		return nil, "", withoutPath(err)
	}
	if uid := int(info.Sys().(*syscall.Stat_t).Uid); uid != 0 && uid != os.Geteuid() {
		return nil, "", fmt.Errorf("its path leads through %q, which is another user's symbolic link", name)
	}
	text := make([]byte, unix.PathMax)
	n, err := unix.Readlinkat(int(next.Fd()), "", text)
	return nil, string(text[:max(n, 0)]), err
}
