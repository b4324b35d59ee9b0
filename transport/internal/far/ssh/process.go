package ssh

import (
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

const (
	// sshFailed is ssh's status for its own errors. Any other is the remote command's.
	sshFailed = 255
	// lastWordsGrace is how long a failing ssh has to exit by itself, and one that was told to.
	lastWordsGrace = time.Second
	pipeBytes      = 1 << 20
)

// deniedPattern has ssh's refusals. A "Permission denied" that lists no methods is the network's, or a file's.
var deniedPattern = regexp.MustCompile(`Permission denied \([a-z0-9,@.-]*\)\.|Permission denied, please|Host key verification failed|Too many authentication failures|` +
	`[Bb]ad configuration|Bad owner|Unable to negotiate|Can't open user config`)

// restartPattern has what systemd puts in /run/nologin, which keeps out all but root for a while.
var restartPattern = regexp.MustCompile(`System is (booting up|going down)`)

// process is one ssh.
type process struct {
	cmd     *exec.Cmd
	in, out *os.File // the remote command's
	said    *words
	exited  chan struct{}
	stop    func()
	// entered ends the part of a login in which the user may be asked.
	entered func()
	// patience is the time that it has to get there.
	patience time.Duration
}

// start runs ssh. The process ends with this one at the latest.
func (c *Client) start(ctx context.Context, call call, remote ...string) (*process, error) {
	args, m := c.arguments(call, remote...), call.manner
	p := &process{cmd: exec.Command(osfile.Program(args[0]), args[1:]...), said: new(words), exited: make(chan struct{}), entered: func() {}, patience: 2 * c.timeout()}
	p.cmd.Dir, p.cmd.SysProcAttr = c.Dir, &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM, Setsid: true}
	attended := m == asking && hasTerminal()
	byProgram, program := m == asking && asksByProgram(), ""
	if byProgram {
		program = askpass()
	}
	if attended || program != "" {
		p.patience = promptTimeout
	}
	if p.cmd.Env = p.cmd.Environ(); byProgram || !attended {
		p.cmd.Env = append(p.cmd.Env, askpassEnvironment(program)...)
	}
	if call.config.hasProxy() {
		p.cmd.Env = append(p.cmd.Env, proxyEnvironment(slices.Concat(noMaster, m.noPrompts(), []string{"-o", "LogLevel=INFO"}))...)
	}
	if attended && p.cmd.Err == nil {
		select {
		case terminal <- struct{}{}:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		hush := p.said.relay(func(line string) { c.notice("%s: %s", c.Host, line) })
		p.entered = sync.OnceFunc(func() { hush(); <-terminal })
		p.cmd.Args, p.cmd.Path = append([]string{trampolineName, p.cmd.Path}, args...), "/proc/self/exe"
		p.cmd.SysProcAttr.Setsid = false
	}
	var err error
	c.Spawns.Count(func() { err = p.launch(attended) })
	if lookup := (*exec.Error)(nil); errors.As(err, &lookup) {
		err = lookup.Err
	}
	if err != nil {
		p.entered()
		// Not wrapped: an absent program is not an absent disk.
		return nil, driver.Markf(driver.ErrRejected, "cannot start %s: %v; OpenSSH's client is in the package openssh-client", driver.Printable(args[0]), driver.Reason(err))
	}
	return p, nil
}

func closeAll(files ...*os.File) {
	for _, f := range files {
		_ = f.Close() // a pipe's close has nothing to tell, and a nil file's neither
	}
}

func (p *process) launch(attended bool) error {
	stdin, in, errIn := os.Pipe()
	out, stdout, errOut := os.Pipe()
	said, stderr, errSaid := errorChannel(attended)
	defer closeAll(stdin, stdout, stderr)
	err := errors.Join(errIn, errOut, errSaid)
	if err == nil {
		for _, pipe := range []*os.File{stdin, stdout} {
			_, _ = unix.FcntlInt(pipe.Fd(), unix.F_SETPIPE_SZ, pipeBytes) // as far as allowed
		}
		p.in, p.out, p.cmd.Stdin, p.cmd.Stdout, p.cmd.Stderr = in, out, stdin, stdout, stderr
		err = osfile.StartChild(p.cmd, p.exited, func() { _ = p.cmd.Wait() }) // the status is read from ProcessState
	}
	if err != nil {
		closeAll(in, out, said)
		return err
	}
	p.said.ended = make(chan struct{})
	go func() {
		defer close(p.said.ended)
		_, _ = io.Copy(p.said, said)
	}()
	p.stop = sync.OnceFunc(func() {
		closeAll(in, out)
		_ = p.cmd.Process.Signal(syscall.SIGTERM) // it may have exited
		if !osfile.ClosedWithin(p.exited, lastWordsGrace) {
			_ = p.cmd.Process.Kill()
			<-p.exited
		}
		p.entered()
		time.AfterFunc(lastWordsGrace, func() { closeAll(said) }) // a ControlPersist master may keep the other end
	})
	return nil
}

// lastWords ends the process. The status is -1 unless it has exited by itself.
func (p *process) lastWords() (said string, status int) {
	if status = -1; osfile.ClosedWithin(p.exited, lastWordsGrace) {
		status = p.cmd.ProcessState.ExitCode()
	}
	p.stop()
	osfile.ClosedWithin(p.said.ended, lastWordsGrace)
	return p.said.String(), status
}
