package osfile

import (
	"os"
	"os/exec"
	"strings"
)

var usualPath = []string{"/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/usr/bin", "/sbin", "/bin"}

// Program returns what to hand to package exec for a program's name. That is the
// name itself, unless there is no PATH and it is in one of the usual folders.
func Program(name string) string {
	if os.Getenv("PATH") != "" || strings.Contains(name, "/") {
		return name
	}
	for _, folder := range usualPath {
		if path, err := exec.LookPath(folder + "/" + name); err == nil {
			return path
		}
	}
	return name
}
