// Package subprocess runs the NBD server of "[ CMD ARGS ]", one process for each
// generation, and hands its socket to package export. It keeps the secrets in the
// arguments out of all that is shown.
package subprocess

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/export"
	"nbdcpy/transport/internal/osfile"
)

const (
	// How long a server has between SIGTERM and SIGKILL.
	releaseGrace = 10 * time.Second
	dropGrace    = 2 * time.Second
	// lastWordsGrace is how long a failing server has to exit by itself, and
	// the children of one that has exited to follow it.
	lastWordsGrace = 500 * time.Millisecond
)

// subprocess is an export.Server that was started by socket activation.
type subprocess struct {
	export.Listener
	side    *driver.Side
	cmd     *exec.Cmd
	socket  *os.File    // O_PATH of its socket, which has no name left
	feeder  *subprocess // or nil
	gateway *gateway    // or nil

	// exited is closed when it has died. Only stop reaps it, so until then its
	// id, which is also its group's, cannot come to mean anyone else.
	exited chan struct{}
	output *os.File
	silent chan struct{} // closed when output has ended
	tail   tail

	hearing sync.Mutex // keeps reads of output in order
	heard   []byte
	heardAt time.Time
}

// start runs a command, after its feeder.
func start(c Command) (*subprocess, error) {
	p := &subprocess{exited: make(chan struct{}), silent: make(chan struct{})}
	p.Name, p.tail.secrets = driver.Printable(c.Argv[0]), c.secrets()
	program, err := Find(c.Argv[0], c.Dir)
	if err != nil {
		return nil, driver.Mark(err, driver.ErrCrashed)
	}
	if c.Feeder != nil {
		p.feeder, err = start(*c.Feeder)
	} else if c.Gateway != nil {
		if p.gateway, err = openGateway(c.Gateway); err != nil {
			err = cannotStart(c.Argv[0], fmt.Errorf("cannot make its socket: %w", err))
		}
	}
	if err != nil {
		return nil, err
	}
	if err := p.launch(program, &c); err != nil {
		p.stopFeeder()
		return nil, cannotStart(c.Argv[0], err)
	}
	go p.listen()
	return p, nil
}

func (p *subprocess) launch(program string, c *Command) error {
	listener, socket, err := privateSocket()
	if err != nil {
		return fmt.Errorf("cannot make its socket: %w", err)
	}
	// With the only listener in the child, its death refuses our connections.
	defer func() { _ = listener.Close() }()
	output, input, err := os.Pipe()
	if err != nil {
		osfile.CloseQuietly(socket)
		return err
	}
	defer func() { _ = input.Close() }()
	p.socket, p.output = os.NewFile(uintptr(socket), "socket"), output
	p.Network, p.Address = "unix", osfile.DescriptorPath(socket)
	p.cmd = &exec.Cmd{
		Path: "/proc/self/exe", Args: append([]string{trampolineName, program}, c.Argv...), Dir: c.Dir,
		Stdout: input, Stderr: input, ExtraFiles: []*os.File{listener},
		SysProcAttr: &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL},
	}
	if stdin := c.stdin(); stdin != nil {
		p.cmd.Stdin = stdin
	}
	if p.feeder != nil {
		p.cmd.ExtraFiles = append(p.cmd.ExtraFiles, p.feeder.socket)
	} else if p.gateway != nil {
		p.cmd.ExtraFiles = append(p.cmd.ExtraFiles, p.gateway.socket)
	}
	if err = osfile.StartChild(p.cmd, p.exited, p.awaitDeath); err != nil {
		_ = p.socket.Close()
		_ = output.Close()
	}
	return err
}

// awaitDeath does not reap the child.
func (p *subprocess) awaitDeath() {
	var info unix.Siginfo
	for errors.Is(unix.Waitid(unix.P_PID, p.cmd.Process.Pid, &info, unix.WEXITED|unix.WNOWAIT, nil), unix.EINTR) {
	}
}

// stop ends the server's process group and reaps it. The error says how the
// server ended, unless that was in good order.
func (p *subprocess) stop(grace time.Duration) error {
	group := -p.cmd.Process.Pid
	_ = unix.Kill(group, unix.SIGTERM)
	_ = unix.Kill(group, unix.SIGCONT)
	obeyed := osfile.ClosedWithin(p.exited, grace)
	if obeyed {
		osfile.ClosedWithin(p.silent, lastWordsGrace)
	}
	_ = unix.Kill(group, unix.SIGKILL)
	_ = p.cmd.Process.Kill() // in case it has left its group
	<-p.exited
	err := p.cmd.Wait()
	p.catchUp()
	_ = p.output.Close()
	<-p.silent
	_ = p.socket.Close()
	p.stopFeeder()

	switch status := p.status(); {
	case !obeyed:
		return fmt.Errorf("%s was killed, because it did not shut down within %v", p.Name, grace)
	case err == nil, status.Signaled() && status.Signal() == unix.SIGTERM:
		return nil
	case status.Signaled():
		return fmt.Errorf("%s died of signal %d (%v)", p.Name, status.Signal(), status.Signal())
	default:
		return fmt.Errorf("%s exited with status %d", p.Name, status.ExitStatus())
	}
}

// stopFeeder does not ask how it ends, since it has only read.
func (p *subprocess) stopFeeder() {
	if p.gateway.close(); p.feeder != nil {
		_ = p.feeder.stop(dropGrace)
	}
}

func (p *subprocess) status() (status syscall.WaitStatus) {
	if p.cmd.ProcessState != nil {
		status, _ = p.cmd.ProcessState.Sys().(syscall.WaitStatus)
	}
	return status
}

// Abort stops a server whose handshake failed, and explains cause.
func (p *subprocess) Abort(ctx context.Context, cause error) error {
	waited := ctx.Err() == nil && !errors.Is(cause, os.ErrDeadlineExceeded)
	quit := waited && !export.IsFinal(cause) && osfile.ClosedWithin(p.exited, lastWordsGrace)
	ending := p.stop(dropGrace)
	if quit && !p.status().Signaled() {
		if ending == nil {
			ending = fmt.Errorf("%s exited without serving a disk: it must be an NBD server that takes systemd socket activation", p.Name)
		}
		cause, ending = driver.Mark(ending, driver.ErrRejected), nil
	}
	if waited && p.unfit() {
		cause = driver.Mark(cause, driver.ErrCrashed)
	}
	return p.explain(cause, ending)
}

// Close stops the server. If it was left politely, it must end in good order.
func (p *subprocess) Close(cause error, polite bool) error {
	switch {
	case !polite && (errors.Is(cause, driver.ErrDropped) || errors.Is(cause, driver.ErrReleased)):
		// How it takes being cut off is our doing, not its failure.
		_ = p.stop(dropGrace)
		return p.explain(cause, nil)
	case !polite:
		ending := p.stop(dropGrace)
		if p.crashed() {
			cause = driver.Mark(cause, driver.ErrCrashed)
		}
		return p.explain(cause, ending)
	}
	if ending := p.stop(releaseGrace); ending != nil {
		p.side.Unclean = p.explain(ending, nil)
		return driver.Mark(p.side.Unclean, cause)
	}
	return cause
}

// explain adds to cause how a stopped server ended and what it said.
func (p *subprocess) explain(cause, ending error) error {
	if ending != nil {
		cause = fmt.Errorf("%w; %w", cause, ending)
	}
	if cause = p.quote(cause, "it"); p.feeder != nil {
		return p.feeder.quote(cause, p.feeder.Name)
	}
	return cause
}

func (p *subprocess) quote(cause error, who string) error {
	if complaint := p.gateway.complaint(); complaint != nil {
		return fmt.Errorf("%w (%w)", complaint, cause)
	}
	if said := p.tail.String(); said != "" {
		return fmt.Errorf("%w; %s said: %s%s", cause, who, said, packageAdvice(said))
	}
	return cause
}
