// Package detach runs a command again in a session of its own. The child keeps
// its parent's output until it is ready, so that early errors need no relaying.
package detach

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"nbdcpy/cmd/internal/exit"
)

// readyVariable names the descriptor on which a child says that it is ready.
const readyVariable = "_NBDCPY_READY_FD"

// maxLogBytes bounds a child's log, which starts afresh when it is full.
const maxLogBytes = 1 << 20

// Spawn repeats this process's command line in the background. It returns nil
// once the child is ready, and otherwise ends as the child did. input, if set, is
// the child's standard input.
func Spawn(input io.Reader) error {
	self, err := os.Executable()
	if err != nil {
		return fmt.Errorf("cannot detach: %w", err)
	}
	ready, childEnd, err := os.Pipe()
	if err != nil {
		return fmt.Errorf("cannot detach: %w", err)
	}
	defer func() { _ = ready.Close() }()
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	defer signal.Stop(signals)

	// The pipe keeps its number: ExtraFiles would displace a descriptor that the user has passed in.
	child := exec.Command(self, os.Args[1:]...)
	child.Env = append(os.Environ(), fmt.Sprintf("%s=%d", readyVariable, childEnd.Fd()))
	// It keeps a terminal until it is ready, so that ssh can ask for a password there.
	tty, errTTY := os.Open("/dev/tty")
	if errTTY == nil {
		_ = tty.Close()
	}
	child.Stdin, child.Stdout, child.Stderr, child.SysProcAttr = input, os.Stdout, os.Stderr, &syscall.SysProcAttr{Setsid: errTTY != nil}
	if _, err = unix.FcntlInt(childEnd.Fd(), unix.F_SETFD, 0); err == nil {
		err = child.Start()
	}
	if err = errors.Join(err, childEnd.Close()); err != nil {
		return fmt.Errorf("cannot detach: %w", err)
	}
	go func() {
		for s := range signals {
			_ = child.Process.Signal(s) // it may have just exited
		}
	}()
	if n, _ := ready.Read(make([]byte, 1)); n == 1 {
		return nil
	}
	if err := child.Wait(); child.ProcessState == nil || !child.ProcessState.Exited() {
		return fmt.Errorf("the background process ended before it had connected: %w", err)
	}
	return exit.Relay(child.ProcessState.ExitCode())
}

// Child is the background end of Spawn.
type Child struct{ ready *os.File }

// Adopt returns nil unless Spawn started this process. It must be called before
// this process starts any other.
func Adopt() *Child {
	fd, err := strconv.Atoi(os.Getenv(readyVariable))
	if err != nil {
		return nil
	}
	_ = os.Unsetenv(readyVariable)
	syscall.CloseOnExec(fd)
	return &Child{os.NewFile(uintptr(fd), "parent")}
}

// Ready lets go of the parent's output and lets the parent exit. It returns the
// log at path, or a writer that discards if that cannot be opened: losing the
// log is no reason to give up the copy.
func (c *Child) Ready(path string) io.Writer {
	_, _ = unix.Setsid() // this fails if Spawn has done it
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		file, err = os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	}
	log := io.Discard
	if err == nil {
		log = boundedLog{file}
		// A crash's trace belongs in the log too.
		_ = errors.Join(unix.Dup3(int(file.Fd()), unix.Stdout, 0), unix.Dup3(int(file.Fd()), unix.Stderr, 0))
	}
	_, _ = c.ready.Write([]byte{1}) // the parent may have been killed
	_ = c.ready.Close()
	return log
}

type boundedLog struct{ file *os.File }

func (l boundedLog) Write(p []byte) (int, error) {
	if info, err := l.file.Stat(); err == nil && info.Size()+int64(len(p)) > maxLogBytes {
		if err := l.file.Truncate(0); err != nil {
			return 0, err
		}
	}
	return l.file.Write(p)
}
