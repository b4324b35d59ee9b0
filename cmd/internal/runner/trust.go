package runner

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
)

// distrust says why someone else could have put a command into the journal in
// dir, or returns nil.
func distrust(dir string) error {
	root, err := os.Stat(dir)
	if err != nil {
		return err
	}
	const othersWrite, othersEnter = 0o022, 0o011
	// The store makes its files under the umask. That is harmless in a folder that others cannot enter.
	forbidden := fs.FileMode(othersWrite)
	if root.Mode()&othersEnter == 0 {
		umask := syscall.Umask(0o077)
		syscall.Umask(umask)
		forbidden &= fs.FileMode(umask)
	}
	return fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if name == "lost+found" && entry.IsDir() {
			return fs.SkipDir
		}
		var info fs.FileInfo
		if err == nil {
			info, err = entry.Info()
		}
		what, bits := fmt.Sprintf("its file %q", name), forbidden
		if name == "." {
			what, bits = "its folder", othersWrite
		}
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return nil
		case err != nil:
			return err
		case int(info.Sys().(*syscall.Stat_t).Uid) != os.Geteuid():
			return fmt.Errorf("%s is owned by another user", what)
		case info.Mode().Type() == fs.ModeSymlink:
			return fmt.Errorf("%s is a symbolic link", what)
		case info.Mode()&bits != 0:
			return fmt.Errorf("%s is writable by others", what)
		}
		return nil
	})
}
