package testbed

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// Nobody is the id of a user and group that own nothing.
const Nobody = 65534

// Alive takes a zombie for dead: not every init reaps orphans.
func Alive(pid int) bool {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return err == nil && !strings.Contains(string(stat), ") Z ")
}

// Adopt makes a process that has left the test's process groups end with the test.
func (b *Bed) Adopt(pid int) {
	process, err := os.FindProcess(pid) // this holds a pidfd, so the id cannot come to mean another
	b.Must(err)
	b.Cleanup(func() {
		if process.Kill() == nil {
			b.Until("the process to die", func() bool { return !Alive(pid) })
		}
	})
}

// Descriptors returns what a process has open.
func (b *Bed) Descriptors(p *Process) (targets []string) {
	paths, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", p.PID()))
	b.Must(err)
	for _, path := range paths {
		if target, err := os.Readlink(path); err == nil {
			targets = append(targets, target)
		}
	}
	return targets
}
