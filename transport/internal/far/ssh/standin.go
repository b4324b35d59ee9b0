package ssh

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"syscall"

	"nbdcpy/transport/internal/osfile"
)

// Around ssh, this program stands in for three others.
const (
	// trampolineName is argv[0] when it runs only to become ssh.
	trampolineName = "nbdcpy-ssh"
	// shellVariable has the real SHELL while it is the shell for proxies, and hopVariable the options for the ssh in those.
	shellVariable, hopVariable = "_NBDCPY_SHELL", "_NBDCPY_HOP"
	// askpassVariable has the real SSH_ASKPASS while it is that, and is empty if nobody may be asked.
	askpassVariable = "_NBDCPY_ASKPASS"
)

// unasked is said for an ssh that was stopped at a prompt.
const unasked = "Permission denied (password). There is nobody to ask for it."

func init() {
	program, isAskpass := os.LookupEnv(askpassVariable)
	switch args := os.Args; {
	case len(args) >= 3 && args[0] == trampolineName:
		// An ssh that may ask must be in the terminal's foreground, where Ctrl-C and a
		// hangup would end it before the job's last checkpoint. It leaves alone the
		// signals that it finds ignored, which Go cannot arrange between fork and exec.
		signal.Ignore(syscall.SIGINT, syscall.SIGHUP)
		become(args[1], args[2:]...)
	case len(args) == 3 && args[1] == "-c" && os.Getenv(shellVariable) != "" && args[0] == os.Getenv("SHELL"):
		// No option of ssh reaches the ssh that it runs for a jump host, but it starts that through SHELL.
		shell := os.Getenv(shellVariable)
		line, runsSSH := overruleProxy(args[2], strings.Fields(os.Getenv(hopVariable)))
		if !runsSSH {
			_ = os.Setenv("SHELL", shell) // it came from an environment
		}
		become(shell, shell, "-c", line)
	case len(args) == 2 && strings.ContainsAny(args[1], ": ") && isAskpass && args[0] == os.Getenv("SSH_ASKPASS"):
		passQuestion(program, args[1])
	}
}

func become(path string, args ...string) {
	err := syscall.Exec(path, args, os.Environ())
	fmt.Fprintf(os.Stderr, "cannot run %s: %v\n", path, err)
	os.Exit(127)
}

// passQuestion has a program, if there is one, answer ssh's prompt. Without an answer ssh passes
// over a key, but it sends an empty password, which the server counts. So that ssh is ended first.
func passQuestion(program, prompt string) {
	harmless := os.Getenv("SSH_ASKPASS_PROMPT") != "" || strings.HasPrefix(prompt, "Enter passphrase") || strings.Contains(prompt, "(yes/no")
	asker := os.Getppid()
	if program != "" {
		_ = os.Setenv("SSH_ASKPASS", program) // it came from an environment
		cmd := exec.Command(osfile.Program(program), prompt)
		if harmless && cmd.Err == nil {
			become(cmd.Path, cmd.Args...) // ssh ends a mere notice with a signal
		}
		cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
		err := cmd.Run()
		if err == nil {
			os.Exit(0)
		}
		fmt.Fprintln(os.Stderr, unanswered(program, err))
	}
	if !harmless && asker > 1 && asker == os.Getppid() {
		fmt.Fprintln(os.Stderr, unasked)
		_ = syscall.Kill(asker, syscall.SIGKILL) // it may have gone
	}
	os.Exit(1)
}

// standIn is a path by which ssh can run this very program.
func standIn() string {
	path, _ := os.Executable()
	named, errNamed := os.Stat(path)
	if running, err := os.Stat(self); err == nil && errNamed == nil && os.SameFile(named, running) {
		return path
	}
	pid, _ := os.Readlink("/proc/self")
	return "/proc/" + pid + "/exe"
}

// proxyEnvironment has each ssh on the way to the host take these options.
func proxyEnvironment(options []string) []string {
	return []string{"SHELL=" + standIn(), shellVariable + "=" + cmp.Or(os.Getenv("SHELL"), "/bin/sh"), hopVariable + "=" + strings.Join(options, " ")}
}

// askpassEnvironment brings the prompts of any ssh without a terminal to passQuestion. With no program, an ssh that has a
// terminal asks there, where the user or the likes of sshpass answer. Before 8.4, only a DISPLAY makes ssh use SSH_ASKPASS.
func askpassEnvironment(program string) []string {
	env := []string{"SSH_ASKPASS=" + standIn(), askpassVariable + "=" + program, "DISPLAY=" + cmp.Or(os.Getenv("DISPLAY"), "none")}
	if program == "" {
		env = append(env, "SSH_ASKPASS_REQUIRE=")
	}
	return env
}
