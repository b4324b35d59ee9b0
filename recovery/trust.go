package recovery

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
)

// distrust says why someone else could have put a command into the journal in
// dir, or returns nil. unshared is as in Options.
func distrust(dir string, unshared fs.FileMode) error {
	root, err := os.Stat(dir)
	if err != nil {
		return err
	}
	const othersWrite, othersEnter = 0o022, 0o011
	// The store's own files may be open to others. That is harmless in a folder that they cannot enter.
	forbidden := fs.FileMode(othersWrite)
	if root.Mode()&othersEnter == 0 {
		forbidden &= unshared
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
