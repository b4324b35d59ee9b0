package joblist

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// Default returns the list in $XDG_STATE_HOME, or else in the home folder. Where
// that cannot be written, it returns one in a private temporary folder, which the
// user's later commands find again.
func Default() List {
	usual := usualRoot()
	if CanWrite(usual) {
		return List{root: usual}
	}
	// /var/tmp comes before /tmp because it outlasts a reboot.
	for _, parent := range []string{os.Getenv("TMPDIR"), "/var/tmp", "/tmp", "/dev/shm"} {
		if root, ok := privateFolder(parent); ok {
			return List{root: root, unwritable: usual}
		}
	}
	return List{root: usual}
}

// StandsInFor returns the state folder that cannot be written, or "" if this is the usual one.
func (l List) StandsInFor() string { return l.unwritable }

// usual returns the list that this one stands in for. Its jobs still count, if they can be read.
func (l List) usual() (List, bool) { return List{root: l.unwritable}, l.unwritable != "" }

func usualRoot() string {
	state := os.Getenv("XDG_STATE_HOME")
	if !filepath.IsAbs(state) {
		home := os.Getenv("HOME")
		if home == "" {
			if u, err := user.Current(); err == nil {
				home = u.HomeDir
			}
		}
		state = filepath.Join("/", home, ".local", "state")
	}
	return filepath.Join(state, "nbdcpy")
}

// CanWrite reports whether dir is a folder that can be written, or could be made.
func CanWrite(dir string) bool {
	info, err := os.Stat(dir)
	if errors.Is(err, fs.ErrNotExist) && dir != "/" {
		return CanWrite(filepath.Dir(dir))
	}
	return err == nil && info.IsDir() && unix.Faccessat(unix.AT_FDCWD, dir, unix.W_OK|unix.X_OK, unix.AT_EACCESS) == nil
}

// privateFolder finds or makes this user's folder in parent. Anyone may have taken
// its name, so one with a random ending counts too.
func privateFolder(parent string) (string, bool) {
	if !filepath.IsAbs(parent) {
		return "", false
	}
	name := fmt.Sprint("nbdcpy-", os.Geteuid())
	dir := filepath.Join(parent, name)
	if err := os.Mkdir(dir, 0o700); isPrivate(dir) || !errors.Is(err, fs.ErrExist) {
		return dir, isPrivate(dir)
	}
	others, _ := os.ReadDir(parent) // if it cannot be listed, each command gets a folder of its own
	for _, other := range others {
		if dir := filepath.Join(parent, other.Name()); strings.HasPrefix(other.Name(), name+"-") && isPrivate(dir) {
			return dir, true
		}
	}
	dir, err := os.MkdirTemp(parent, name+"-")
	return dir, err == nil
}

func isPrivate(dir string) bool {
	var st unix.Stat_t
	return unix.Lstat(dir, &st) == nil && st.Mode&(unix.S_IFMT|0o077) == unix.S_IFDIR && int(st.Uid) == os.Geteuid() && CanWrite(dir)
}
