package testbed

import (
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

// crash matches what the Go runtime prints for a race, a panic or a fatal error.
var crash = regexp.MustCompile(`WARNING: DATA RACE|(?m)^goroutine \d+ .*\]:$`)

// Process is a command in a process group of its own, which ends with the test.
type Process struct {
	Cmd *exec.Cmd

	bed            *Bed
	stdout, stderr string
	done           chan struct{}

	mu      sync.Mutex
	running *os.Process // Cmd's, or the one that has taken its place
	killed  bool
}

// Command prepares any program to run in the Bed's folder and environment.
func (b *Bed) Command(program string, args ...string) *exec.Cmd {
	words := slices.Concat(b.Prefix, []string{program}, args)
	cmd := exec.Command(words[0], words[1:]...)
	cmd.Dir, cmd.Env = b.Dir, b.Env
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	return cmd
}

// Launch starts a Command, and keeps whichever of its outputs is not yet taken.
// A stack trace or a race report there fails the test.
func (b *Bed) Launch(cmd *exec.Cmd) *Process {
	b.Helper()
	return b.supervise(cmd, func(*os.ProcessState) *exec.Cmd { return nil })
}

// supervise is Launch for a program that is replaced if successor, which sees how it ended, returns another.
func (b *Bed) supervise(cmd *exec.Cmd, successor func(*os.ProcessState) *exec.Cmd) *Process {
	b.Helper()
	p := &Process{Cmd: cmd, bed: b, stdout: b.Path(".out"), stderr: b.Path(".err"), done: make(chan struct{})}
	// Files, not pipes, so that a child that lives on does not hold up Wait.
	stdout, stderr := b.open(p.stdout, os.O_WRONLY|os.O_CREATE), b.open(p.stderr, os.O_WRONLY|os.O_CREATE)
	defer b.close(stdout)
	defer b.close(stderr)
	if cmd.Stdout == nil {
		cmd.Stdout = stdout
	}
	if cmd.Stderr == nil {
		cmd.Stderr = stderr
	}
	if err := cmd.Start(); err != nil {
		b.Fatalf("%v (integration/test.sh installs what the tests need)", err)
	}
	p.running = cmd.Process
	go func() {
		defer close(p.done)
		for cmd != nil {
			_ = cmd.Wait() // the exit status is read from ProcessState
			cmd = p.replace(successor(cmd.ProcessState))
		}
	}()
	b.Cleanup(p.finish)
	return p
}

func (p *Process) replace(next *exec.Cmd) *exec.Cmd {
	p.mu.Lock()
	defer p.mu.Unlock()
	if next == nil || p.killed || next.Start() != nil {
		return nil
	}
	p.running = next.Process
	return next
}

func (p *Process) current() *os.Process {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.running
}

// Tool runs a program that must succeed, and returns its standard output.
func (b *Bed) Tool(program string, args ...string) string {
	b.Helper()
	return b.Launch(b.Command(program, args...)).Expect(0).Stdout()
}

func (p *Process) finish() {
	p.Kill()
	switch said := p.Stderr(); {
	case crash.MatchString(said):
		p.bed.Errorf("%v crashed:\n%s", p.Cmd, said)
	case p.bed.Failed() && said != "":
		p.bed.Logf("%v said:\n%s", p.Cmd, tail(said))
	}
}

func tail(text string) string { return text[max(0, len(text)-1500):] }

// PID is the process's id.
func (p *Process) PID() int { return p.current().Pid }

// Done is closed when the process has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// Running reports whether the process has yet to end.
func (p *Process) Running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

// Signal signals the process alone.
func (p *Process) Signal(signal syscall.Signal) {
	p.bed.Helper()
	p.bed.Must(p.current().Signal(signal))
}

// Kill sends SIGKILL to the process's group, and waits for the process.
func (p *Process) Kill() {
	p.mu.Lock()
	p.killed = true
	p.mu.Unlock()
	if p.Running() {
		_ = syscall.Kill(-p.PID(), syscall.SIGKILL) // it may have just ended
		<-p.done
	}
}

// Wait returns the exit code, which is -1 if a signal killed the process.
func (p *Process) Wait() int {
	p.bed.Helper()
	select {
	case <-p.done:
	case <-time.After(Patience):
		p.bed.Fatalf("%v still runs after %v", p.Cmd, Patience)
	}
	return p.Cmd.ProcessState.ExitCode()
}

// Expect waits for the process, and ends the test on any other exit code.
func (p *Process) Expect(code int) *Process {
	p.bed.Helper()
	if got := p.Wait(); got != code {
		p.bed.Fatalf("%v: exit code %d, want %d\n%s", p.Cmd, got, code, tail(p.Output()))
	}
	return p
}

// Until waits for a condition, and ends the test if the process ends first.
func (p *Process) Until(what string, condition func() bool) {
	p.bed.Helper()
	p.bed.Until(what, func() bool {
		p.bed.Helper()
		running, holds := p.Running(), condition()
		if !running && !holds {
			p.bed.Fatalf("%v ended with %d before %s\n%s", p.Cmd, p.Wait(), what, tail(p.Output()))
		}
		return holds
	})
}

// Says fails the test unless the output matches each pattern, in any letter case.
func (p *Process) Says(patterns ...string) *Process {
	p.bed.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?i)" + pattern).MatchString(p.Output()) {
			p.bed.Errorf("%v does not say %q:\n%s", p.Cmd, pattern, tail(p.Output()))
		}
	}
	return p
}

// Stdout is what the process has written to standard output so far.
func (p *Process) Stdout() string { return p.read(p.stdout) }

// Stderr is what the process has written to standard error so far.
func (p *Process) Stderr() string { return p.read(p.stderr) }

// Output is Stdout, then Stderr.
func (p *Process) Output() string { return strings.TrimSpace(p.Stdout() + "\n" + p.Stderr()) }

func (p *Process) read(path string) string {
	text, err := os.ReadFile(path)
	p.bed.Must(err)
	return string(text)
}
