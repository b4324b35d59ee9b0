package osfile

import "path/filepath"

// Resolved follows the links in an absolute path, if it leads anywhere.
func Resolved(path string) string {
	if target, err := filepath.EvalSymlinks(path); err == nil && filepath.IsAbs(path) {
		return target
	}
	return path
}
