package end

import (
	"errors"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
)

// borrowed is the login's state folder while root uses it. A user's jobs meet only there
// on an export, or on a file without attributes, whether or not they run under sudo.
type borrowed struct {
	path   string
	user   driver.User
	unmade []string // the folders that are yet to be made on the way there
}

// borrow returns nil if that user has no such folder to lend, or a file server keeps root out of it.
func borrow(path string, user driver.User) *borrowed {
	b := &borrowed{path: path, user: user}
	for st := new(unix.Stat_t); filepath.IsAbs(path); path = filepath.Dir(path) {
		if err := unix.Stat(path, st); errors.Is(err, unix.ENOENT) {
			b.unmade = append(b.unmade, path)
		} else if err == nil && int(st.Uid) == user.UID && unix.Access(path, unix.W_OK|unix.X_OK) == nil {
			return b
		} else {
			break
		}
	}
	return nil
}

// handBack gives the user the locks and tenures that root has made there, which their other jobs could not open.
func (b *borrowed) handBack() {
	if b == nil {
		return
	}
	for _, folder := range b.unmade {
		b.give(folder)
	}
	for _, name := range []string{"locks", "disks"} {
		if folder := filepath.Join(b.path, name); b.give(folder) {
			files, _ := os.ReadDir(folder) // a job that cannot open one says so
			for _, file := range files {
				b.give(filepath.Join(folder, file.Name()))
			}
		}
	}
}

// give passes over links of either kind, which may lead anywhere.
func (b *borrowed) give(path string) (isFolder bool) {
	var st unix.Stat_t
	if unix.Lstat(path, &st) != nil {
		return false
	}
	kind := st.Mode & unix.S_IFMT
	if st.Uid == rootUID && (kind == unix.S_IFDIR || kind == unix.S_IFREG && st.Nlink == 1) {
		_ = unix.Lchown(path, b.user.UID, b.user.GID) // as far as the filesystem has owners
	}
	return kind == unix.S_IFDIR
}
