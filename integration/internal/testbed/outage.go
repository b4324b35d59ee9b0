package testbed

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// Suspend stops the process alone with SIGSTOP, and waits until none of its threads runs.
// A process that has ended is left as it is.
func (p *Process) Suspend() {
	p.bed.Helper()
	_ = p.current().Signal(syscall.SIGSTOP) // it may have ended
	p.bed.Until("the process to stop", func() bool { return !p.Running() || allThreadsIn(p.PID(), "TZX") })
}

// Continue ends Suspend.
func (p *Process) Continue() {
	_ = p.current().Signal(syscall.SIGCONT) // it may have ended
}

// Children returns the ids of what the process has started, such as helpers and ssh clients.
func (p *Process) Children() (pids []int) {
	parent := strconv.Itoa(p.PID())
	paths, _ := filepath.Glob("/proc/[0-9]*") // the pattern is well-formed
	for _, path := range paths {
		if fields := statFields(path); len(fields) > 1 && fields[1] == parent {
			pid, _ := strconv.Atoi(filepath.Base(path))
			pids = append(pids, pid)
		}
	}
	return pids
}

// KillHelpers kills the children of a suspended process, unless that is nil, and all that
// runs on the far host. When it returns, they have let go of their files and locks.
func (s *Site) KillHelpers(p *Process) {
	s.Helper()
	var pids []int
	if p != nil && p.Running() {
		pids = p.Children()
	}
	if s.sshd != nil {
		pids = append(pids, s.sshd.processes("")...)
	}
	for _, pid := range pids {
		_ = syscall.Kill(pid, syscall.SIGKILL) // it may have died with its parent
	}
	s.AwaitDead(pids)
}

// AwaitDead waits until processes have closed their files. Alive does not tell that,
// since a process counts as a zombie while its other threads are still ending.
func (b *Bed) AwaitDead(pids []int) {
	b.Helper()
	for _, pid := range pids {
		b.Until(fmt.Sprint("process ", pid, " to die"), func() bool { return allThreadsIn(pid, "ZX") })
	}
}

// allThreadsIn reports whether each thread is gone, or in one of these states of proc(5).
func allThreadsIn(pid int, states string) bool {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*", pid)) // the pattern is well-formed
	for _, thread := range threads {
		if fields := statFields(thread); len(fields) > 0 && !strings.Contains(states, fields[0]) {
			return false
		}
	}
	return true
}

// statFields returns those that follow the command's name, or none for a process that has gone.
func statFields(dir string) []string {
	stat, _ := os.ReadFile(dir + "/stat")
	return strings.Fields(string(stat[strings.LastIndex(string(stat), ")")+1:]))
}
