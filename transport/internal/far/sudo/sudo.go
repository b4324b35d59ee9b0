// Package sudo starts a far end as root, from the nbdcpy that a login has started. It stands
// between sudo and the login, so that no prompt, lecture or terminal of sudo's meets the frames.
package sudo

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far/ssh"
	"nbdcpy/transport/internal/osfile"
)

const (
	// patience bounds each of sudo's steps. The near end has usually given up long before.
	patience         = 10 * time.Minute
	lastWordsGrace   = time.Second
	maxPasswordBytes = 1024
)

// Process is sudo, with a far end behind it that waits to be greeted.
type Process struct {
	io.Reader
	in       io.WriteCloser
	terminal *os.File
	cmd      *exec.Cmd
	talk     *talk
	// heard is closed once its standard error has ended.
	heard chan struct{}
}

func (p *Process) Write(b []byte) (int, error) { return p.in.Write(b) }

// Wait returns once the far end has left. To go earlier would hang up sudo's terminal.
func (p *Process) Wait() {
	_ = p.in.Close() // for one that has not been greeted
	osfile.ClosedWithin(p.heard, lastWordsGrace)
	_ = p.cmd.Wait() // it has said what there is to say
	if p.terminal != nil {
		_ = p.terminal.Close()
	}
}

// Start has sudo run program, and gets the password from the login if one is wanted.
func Start(program string, login io.ReadWriter) (*Process, error) {
	p, err := launch(program)
	if errors.Is(err, exec.ErrNotFound) {
		return nil, tell(login, ssh.SudoIsAbsent, "")
	} else if err != nil {
		return nil, tell(login, ssh.SudoFails, driver.Printable(err.Error()))
	}
	ready := make(chan bool, 1)
	go func() { ready <- p.awaitReady() }()
	for answered := false; ; answered = true {
		select {
		case ok := <-ready:
			if ok {
				p.talk.passOn(os.Stderr)
				return p, nil
			}
			p.Wait()
			return nil, tell(login, ssh.SudoFails, p.talk.String())
		case whose := <-p.talk.prompts:
			if answered {
				p.abandon()
				return nil, tell(login, ssh.SudoAsksAgain, p.talk.String())
			}
			if err := p.answer(login, whose); err != nil {
				p.abandon()
				return nil, err
			}
		case <-time.After(patience):
			p.abandon()
			return nil, tell(login, ssh.SudoFails, "it does not answer")
		}
	}
}

// tell gives the near end the reason for a failure.
func tell(login io.Writer, word, detail string) error {
	return errors.Join(errors.New("sudo has not started the far end"), ssh.Say(login, word, detail))
}

// launch names the program as the login has found it: sudo's own PATH may lack it, and its rules go by that name.
// With -k, a password is wanted now if the next far end would want one.
func launch(program string) (*Process, error) {
	cmd := exec.Command(osfile.Program("sudo"), "-k", "-S", "-p", prompt, "-H", "-u", "root", "--", anchored(program), ssh.EndFlag)
	// Where sudo keeps the environment, root would otherwise leave files of its own in the login's folders.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "XDG_") })
	p := &Process{cmd: cmd, talk: newTalk(), heard: make(chan struct{})}
	in, errIn := cmd.StdinPipe()
	out, errOut := cmd.StdoutPipe()
	said, errSaid := cmd.StderrPipe()
	if err := errors.Join(errIn, errOut, errSaid); err != nil {
		return nil, err
	}
	p.in, p.Reader = in, bufio.NewReader(out)
	// A terminal that carries nothing satisfies requiretty.
	if ours, theirs, err := osfile.OpenTerminal(); err == nil {
		defer func() { _ = theirs.Close() }()
		p.terminal, cmd.ExtraFiles, cmd.SysProcAttr = ours, []*os.File{theirs}, &syscall.SysProcAttr{Setsid: true, Setctty: true, Ctty: 3}
		go func() { _, _ = io.Copy(io.Discard, ours) }()
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		defer close(p.heard)
		_, _ = io.Copy(p.talk, said)
	}()
	return p, nil
}

// anchored makes a relative path absolute, since sudo may run it in another folder. It
// does not if a stranger could put something else in the place of the working folder.
func anchored(program string) string {
	here, err := syscall.Getwd()
	if err != nil || filepath.IsAbs(program) {
		return program
	}
	for folder := here; ; folder = filepath.Dir(folder) {
		var st syscall.Stat_t
		if syscall.Lstat(folder, &st) != nil || st.Uid != 0 && int(st.Uid) != os.Geteuid() || st.Mode&0o022 != 0 && st.Mode&syscall.S_ISVTX == 0 {
			return program
		} else if folder == "/" {
			return here + "/" + strings.TrimPrefix(program, "./")
		}
	}
}

// awaitReady passes over what comes before the far end's first line, such as a lecture.
func (p *Process) awaitReady() bool {
	for lines := p.Reader.(*bufio.Reader); ; {
		switch line, err := lines.ReadSlice('\n'); {
		case "\n"+string(line) == ssh.Ready:
			return true
		case err != nil && !errors.Is(err, bufio.ErrBufferFull):
			return false
		}
	}
}

// answer reads the login byte by byte, since all that follows the password is the far end's.
func (p *Process) answer(login io.ReadWriter, whose string) error {
	p.talk.forget()
	if err := ssh.Say(login, ssh.SudoAsks, whose); err != nil {
		return err
	}
	password := make([]byte, maxPasswordBytes)
	defer clear(password)
	for n := range password {
		if _, err := io.ReadFull(login, password[n:n+1]); err != nil {
			return fmt.Errorf("no password has come: %w", err)
		} else if password[n] == '\n' {
			_, _ = p.in.Write(password[:n+1]) // if sudo has stopped waiting, it says so
			return nil
		}
	}
	return errors.New("the password is too long")
}

// abandon ends a sudo that waits for a password. The end of its input would count as a wrong one.
func (p *Process) abandon() {
	if p.cmd.Process.Kill() == nil {
		_ = p.cmd.Wait()
	}
}
