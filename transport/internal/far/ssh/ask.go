package ssh

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
)

// terminal lets one login at a time ask its questions.
var terminal = make(chan struct{}, 1)

func hasTerminal() bool {
	tty, err := os.Open("/dev/tty")
	return err == nil && tty.Close() == nil
}

// asksByProgram follows ssh in whether a question goes to SSH_ASKPASS.
func asksByProgram() bool {
	display := os.Getenv("DISPLAY")+os.Getenv("WAYLAND_DISPLAY") != ""
	switch strings.ToLower(os.Getenv("SSH_ASKPASS_REQUIRE")) {
	case "force":
		return true
	case "prefer":
		return display
	case "never":
		return false
	}
	return display && !hasTerminal()
}

// askpassFolders are where distributions have ssh look if there is no SSH_ASKPASS.
var askpassFolders = []string{
	"/usr/bin", "/usr/libexec/openssh", "/usr/libexec/ssh", "/usr/lib/ssh", "/usr/lib64/misc", "/usr/lib/misc", "/usr/libexec", "/usr/local/libexec", "/usr/X11R6/bin",
}

// askpass returns the program through which ssh would ask, or "" if there is none.
func askpass() string {
	program := os.Getenv("SSH_ASKPASS")
	for _, folder := range askpassFolders {
		if program == "" {
			program, _ = exec.LookPath(folder + "/ssh-askpass")
		}
	}
	return program
}

var errNobody = errors.New("there is no terminal to ask at, and SUDO_ASKPASS names no program")

// askSecret asks the user as ssh would, or else through SUDO_ASKPASS.
func (c *Client) askSecret(ctx context.Context, prompt string) (string, error) {
	select {
	case terminal <- struct{}{}:
		defer func() { <-terminal }()
	case <-ctx.Done():
		return "", ctx.Err()
	}
	ctx, cancel := context.WithTimeout(ctx, promptTimeout)
	defer cancel()
	program := os.Getenv("SUDO_ASKPASS")
	if asksByProgram() {
		program = cmp.Or(program, askpass())
	}
	switch attended := hasTerminal(); {
	case program != "" && (asksByProgram() || !attended):
		return c.askProgram(ctx, program, prompt)
	case attended:
		return askTerminal(ctx, prompt)
	}
	return "", errNobody
}

func (c *Client) askProgram(ctx context.Context, program, prompt string) (string, error) {
	var answer strings.Builder
	cmd := exec.CommandContext(ctx, program, prompt)
	cmd.Stdout, cmd.WaitDelay = &answer, lastWordsGrace
	var err error
	if c.Spawns.Count(func() { err = cmd.Start() }); err == nil {
		err = cmd.Wait()
	}
	if err != nil {
		return "", unanswered(program, err)
	}
	return firstLine(answer.String()), nil
}

// unanswered does not wrap its cause: an absent program is not an absent disk.
func unanswered(program string, cause error) error {
	return fmt.Errorf("%s has given no answer (%s)", driver.Printable(program), driver.Reason(cause).Error())
}

func firstLine(text string) string {
	line, _, _ := strings.Cut(text, "\n")
	return strings.TrimSuffix(line, "\r")
}

// askTerminal turns the echo on again also when ctx ends, as it does at Ctrl-C.
func askTerminal(ctx context.Context, prompt string) (string, error) {
	fd, err := unix.Open("/dev/tty", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return "", errNobody
	}
	tty := os.NewFile(uintptr(fd), "terminal")
	defer closeAll(tty)
	usual, err := unix.IoctlGetTermios(fd, unix.TCGETS)
	if err != nil {
		return "", errNobody
	}
	silent := *usual
	silent.Lflag, silent.Iflag = silent.Lflag&^syscall.ECHO|syscall.ICANON|syscall.ISIG, silent.Iflag|syscall.ICRNL
	if unix.IoctlSetTermios(fd, unix.TCSETSF, &silent) != nil {
		return "", errNobody
	}
	defer func() {
		_ = unix.IoctlSetTermios(fd, unix.TCSETSF, usual) // half a password is not left for the shell
		_, _ = io.WriteString(tty, "\n")
	}()
	defer context.AfterFunc(ctx, func() { _ = tty.SetReadDeadline(time.Now()) })()
	_, _ = io.WriteString(tty, "\r"+prompt) // on a terminal that is gone, the read fails too
	line, err := bufio.NewReader(tty).ReadString('\n')
	if err != nil {
		return "", errors.New("none was typed")
	}
	return firstLine(line), nil
}
