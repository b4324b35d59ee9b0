package remote

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/integration/internal/wan"
)

const (
	freely       = "$USER ALL=(ALL) NOPASSWD: ALL"
	withPassword = "$USER ALL=(ALL) ALL"
)

func cloud(b *testbed.Bed, rules string, options ...string) *testbed.Cloud {
	c := b.Cloud(rules, options...)
	b.Setenv("NBDCPY_SSH", c.Client())
	return c
}

// answering has a program give this answer for the user, and returns a count of the questions.
func answering(b *testbed.Bed, variable, answer string) (questions func() int) {
	asked := b.File(".asked", "")
	b.Setenv(variable, b.Program(b.Path(".bin"), "askpass", "echo >>"+asked+"; echo "+answer))
	b.Setenv("SSH_ASKPASS_REQUIRE", "force")
	return func() int { return int(b.Size(asked)) }
}

// alone starts a command that has nobody to ask.
func alone(b *testbed.Bed, verb string, args ...string) *testbed.Process {
	cmd := b.Command(testbed.Binary(), append([]string{verb, "--journal", b.Journal}, args...)...)
	cmd.SysProcAttr.Setpgid, cmd.SysProcAttr.Setsid = false, true
	cmd.Env = append(cmd.Env, "SSH_ASKPASS_REQUIRE=never", "SUDO_ASKPASS=")
	return b.Launch(cmd)
}

func owner(b *testbed.Bed, path string) int {
	var st unix.Stat_t
	b.Must(unix.Stat(path, &st))
	return int(st.Uid)
}

func awaitNewFarEnd(p *testbed.Process) {
	// A stall of the machine also counts as a reconnect, but with nothing lost.
	anew := regexp.MustCompile(`reconnected after [^,\n]*\n`)
	p.Until("a new far end has the disk", func() bool { return anew.MatchString(p.Stderr()) })
}

func TestARefusalThatSudoWouldSpareNamesTheFlag(t *testing.T) {
	b := testbed.Parallel(t)
	cloud(b, freely)
	src, private := b.Dense(KiB), b.File(".img", "private")
	for _, args := range [][]string{
		{src, "far:" + private}, {"far:" + private, "null:"}, {"-O", "qcow2", src, "far:/new.qcow2"},
		{"--remote-program", "sudo nbdcpy", src, "far:" + private}, {"--remote-program", "/usr/bin/sudo -n /bin/nbdcpy", src, "far:" + private},
	} {
		b.Run(testbed.Refused, "run", args...).Says("--remote-sudo")
	}
}

func TestSudoWorksHoweverItIsSetUp(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		rules     string
		questions int
	}{
		"use_pty":     {"Defaults use_pty\n" + freely, 0},
		"requiretty":  {"Defaults requiretty, use_pty\n" + withPassword, 1},
		"a lecture":   {"Defaults lecture=always, !use_pty, insults\n" + withPassword, 1},
		"recorded":    {"Defaults log_input, log_output, !compress_io\n" + withPassword, 1},
		"elsewhere":   {"Defaults runcwd=/, !env_reset\n" + freely, 0},
		"one program": {"$USER ALL=(root) NOPASSWD: $PROGRAM --far-end", 0},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			host, src := cloud(b, ""), b.Dense(2*MiB)
			host.SetRules(strings.ReplaceAll(c.rules, "$PROGRAM", host.Program))
			questions := answering(b, "SSH_ASKPASS", host.Password)
			b.Must(os.Chmod(src, 0o600))
			p := b.CopyAndCompare(src, host.Home+"/vm.img", "--remote-sudo", "--direct", "never", "far:"+src, "far:~/vm.img")
			if b.KeptSecret(host.Password, p); questions() != c.questions {
				b.Errorf("%d questions", questions())
			}
			if big := b.Tool("find", b.Dir, "-path", "*/recorded/*", "-size", "+64k"); big != "" {
				b.Errorf("sudo has recorded the disk in %s", big)
			}
			awaitNoFarEnd(b, host.SSHD)
		})
	}
}

func TestWhatRootCreatesInTheLoginsFolderIsTheLogins(t *testing.T) {
	b := testbed.Parallel(t)
	host, src := cloud(b, "Defaults runcwd=/\n"+freely), b.Dense(64*KiB)
	plant(b, host.SSHD, "nbdcpy", "exit 64")
	for _, c := range []struct {
		format, folder string
		owner          int
	}{{"raw", host.Home, testbed.OperatorID}, {"qcow2", host.Home, testbed.OperatorID}, {"raw", b.Dir, 0}} {
		dst := c.folder + "/new." + c.format
		b.Run(testbed.OK, "run", "--restart", "--remote-sudo", "--mode", "600", "-O", c.format, src, "far:"+dst)
		b.Tool("qemu-img", "compare", "-f", "raw", "-F", c.format, src, dst)
		if expectMode(b, dst, 0o600); owner(b, dst) != c.owner {
			b.Errorf("%s belongs to user %d", dst, owner(b, dst))
		}
	}
	if kept, _ := filepath.Glob(host.Home + "/.cache/nbdcpy/*"); len(kept) != 1 || owner(b, kept[0]) != testbed.OperatorID {
		b.Errorf("the cache has %v", kept)
	}
}

func TestASudoThatRefusesSaysWhyAndIsNotAskedAgain(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ rules, answer, says string }{
		"a wrong password": {withPassword, "wrong", "has not accepted the password"},
		"nobody to ask":    {withPassword, "", "wants a password.*SUDO_ASKPASS"},
		"another program":  {"Defaults !authenticate\n$USER ALL=(root) /bin/true", "", "not allowed to execute.*--remote-program"},
		"no sudo":          {freely, "", "far has no sudo"},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			host, dst := cloud(b, c.rules), b.Path(".img")
			args := []string{"--remote-sudo", "far:" + b.Dense(KiB), "far:" + dst}
			if name == "no sudo" {
				plant(b, host.SSHD, "bare", `PATH=/absent exec `+host.Program+` "$@"`)
				args = append(args, "--remote-program", "bare")
			}
			if c.answer == "" {
				alone(b, "run", args...).Expect(testbed.Unreachable).Says(c.says)
			} else if questions := answering(b, "SUDO_ASKPASS", c.answer); b.Run(testbed.Unreachable, "run", args...).Says(c.says) != nil && questions() != 1 {
				b.Errorf("%d questions", questions())
			}
			// sudo logs this when its input ends at a prompt, which PAM counts as a failure.
			if awaitNoFarEnd(b, host.SSHD); testbed.Exists(dst) || strings.Contains(host.SudoLog(), "password") {
				b.Errorf("the destination was made, or sudo has logged %q", host.SudoLog())
			}
		})
	}
}

func TestThePasswordForSudoIsTypedOnceAndStartsEveryFarEnd(t *testing.T) {
	b := testbed.Parallel(t)
	host, src, dst := cloud(b, withPassword), b.Dense(MiB), b.Blank(MiB)
	p, terminal := atTerminal(b, host.Password, `"$0" run "$@"; exit`, "--detach", "--remote-sudo", "--rate", "1K", src, "far:"+dst)
	p.Expect(testbed.OK)
	b.Adopt(b.Live().PID)
	if commands := b.Tool("sh", "-c", "cat /proc/[0-9]*/cmdline /proc/[0-9]*/environ 2>/dev/null; true"); strings.Contains(commands, host.Password) {
		t.Error("a process shows the password")
	}
	killFarEnd(b, host.SSHD)
	waiter := b.Start("status", "--wait")
	b.Run(testbed.OK, "throttle", "0")
	waiter.Expect(testbed.OK)
	b.Same(src, dst)
	b.KeptSecret(host.Password, p)
	if terminal.prompts() != 1 || terminal.shows(host.Password) || strings.Count(host.SudoLog(), "COMMAND=") != 2 {
		t.Errorf("after %d prompts, the password was echoed or sudo has logged %q", terminal.prompts(), host.SudoLog())
	}
}

func TestCtrlCAtSudosPromptRestoresTheEchoAndSpendsNoAttempt(t *testing.T) {
	b := testbed.Parallel(t)
	host := cloud(b, withPassword)
	p, terminal := atTerminal(b, "", `exec "$0" run "$@"`, "--remote-sudo", b.Dense(KiB), "far:~/vm.img")
	_, err := terminal.WriteString("half\x03")
	b.Must(err)
	p.Expect(testbed.Interrupted)
	awaitNoFarEnd(b, host.SSHD)
	settings, err := unix.IoctlGetTermios(int(terminal.Fd()), unix.TCGETS)
	if b.Must(err); settings.Lflag&unix.ECHO == 0 || host.SudoLog() != "" {
		t.Errorf("the echo is off, or sudo has logged %q", host.SudoLog())
	}
}

func TestAPasswordThatHasChangedEndsTheJobUnfinished(t *testing.T) {
	b := testbed.Parallel(t)
	host := cloud(b, "Defaults passwd_tries=1\n"+withPassword)
	questions := answering(b, "SSH_ASKPASS", host.Password)
	p := slowly(b, "--remote-sudo", b.Dense(MiB), "far:"+b.Blank(MiB))
	host.SetPassword("another")
	killFarEnd(b, host.SSHD)
	if p.Expect(testbed.Unfinished).Says("incorrect password", "resume"); questions() != 1 || strings.Count(host.SudoLog(), "incorrect password") != 1 {
		t.Errorf("after %d questions, sudo has logged %q", questions(), host.SudoLog())
	}
}

func TestALaterLoginJoinsRootsFarEndWithoutSudo(t *testing.T) {
	b := testbed.Parallel(t)
	link := wan.New(b, wan.Shape{BitsPerSecond: 100e6, RoundTrip: 10 * time.Millisecond})
	host := link.Far.Cloud("Defaults requiretty, use_pty\n"+freely, "ListenAddress "+wan.FarAddress)
	src, dst := b.Dense(4*MiB), b.Blank(4*MiB)
	p := slowly(b, "--ssh", host.Client()+" -o HostName="+wan.FarAddress, "--remote-sudo", "--direct", "never", "-C1", src, "far:"+dst)
	link.After(wan.ToFar, 2*MiB, link.Reset)
	b.Run(testbed.OK, "throttle", "0")
	p.Expect(testbed.OK).Says("with nothing lost")
	if b.Same(src, dst); strings.Count(host.SudoLog(), "COMMAND=") != 1 {
		t.Errorf("sudo has logged %q", host.SudoLog())
	}
	awaitNoFarEnd(b, host.SSHD)
}

func TestAFarEndYieldsToItsLoginAndToRootButNotToAStranger(t *testing.T) {
	t.Parallel()
	const sudo, plain = "--remote-sudo", "--remote-sudo=false"
	for name, c := range map[string]struct {
		first, then, user string
		code              int
	}{
		"to sudo":         {plain, sudo, testbed.Operator, testbed.OK},
		"from sudo":       {sudo, plain, testbed.Operator, testbed.OK},
		"to root's login": {plain, plain, "root", testbed.OK},
		"to a stranger":   {sudo, plain, testbed.Stranger, testbed.Busy},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			host, src, dst := cloud(b, freely), b.Dense(2*MiB), b.Blank(2*MiB)
			b.Must(os.Chmod(dst, 0o666))
			slowly(b, c.first, src, "far:"+dst).Kill()
			last := theFarEnd(b, host.SSHD)
			b.Run(c.code, "resume", c.then, "--rate", "0", "--ssh", host.Client()+" -l "+c.user)
			if c.code == testbed.OK {
				b.Same(src, dst)
			} else if syscall.Kill(last, 0) != nil {
				b.Errorf("the far end has left")
			}
		})
	}
}

func TestALoginsJobsOnAnExportMeetWithAndWithoutSudo(t *testing.T) {
	t.Parallel()
	for first, then := range map[string]string{"--remote-sudo": "--remote-sudo=false", "--remote-sudo=false": "--remote-sudo"} {
		testbed.Case(t, first, func(b *testbed.Bed) {
			host, server := cloud(b, freely), b.Nbdkit("memory", "1M")
			b.Must(os.Chmod(server.Socket, 0o666))
			// The other job is started as on another host, whose list of jobs does not have the first.
			other := func(code int) {
				cmd := b.Command(testbed.Binary(), "run", "--journal", b.Path(".job"), then, "--destination-host", "far", b.Dense(MiB), server.URI)
				cmd.Env = append(cmd.Env, "XDG_STATE_HOME="+b.Path(".state"))
				b.Launch(cmd).Expect(code)
			}
			p := slowly(b, first, "--destination-host", "far", b.Dense(MiB), server.URI)
			other(testbed.Busy)
			b.Run(testbed.OK, "stop")
			p.Expect(testbed.Unfinished)
			other(testbed.OK)
			b.Run(testbed.Differs, "resume", "--rate", "0")
			if roots := b.Tool("find", host.Home, "-path", "*/.local*", "-user", "0"); roots != "" {
				b.Errorf("root has kept %s", roots)
			}
		})
	}
}
