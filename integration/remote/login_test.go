package remote

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"nbdcpy/integration/internal/testbed"
)

// bareHost has no nbdcpy.
func bareHost(b *testbed.Bed) *testbed.SSHD {
	s := farHost(b)
	// One that is really installed is hidden by what a release without a far end does.
	plant(b, s, "nbdcpy", "echo 'nbdcpy: unknown flag' >&2; exit 64")
	return s
}

// plant puts a script on the far host's PATH.
func plant(b *testbed.Bed, s *testbed.SSHD, name, script string) {
	// A file that this process wrote might be open in a child of another test, and so be busy.
	b.Shell(`rm -f "$1"; printf '#!/bin/sh\n%s\n' "$2" >"$1"; chmod +x "$1"`, s.Home+"/bin/"+name, script).Expect(0)
}

func TestOurProgramIsSentOnceToAHostThatLacksIt(t *testing.T) {
	b := testbed.Parallel(t)
	s, src, dst := bareHost(b), b.Dense(MiB), b.Path(".img")
	b.Run(testbed.Unreachable, "run", "--remote-install=false", src, "far:"+dst).Says("has no nbdcpy")
	b.CopyAndCompare(src, dst, src, "far:"+dst).Says("sending nbdcpy .* to far")
	if p := b.Run(testbed.OK, "verify"); strings.Contains(p.Output(), "sending") {
		t.Errorf("it was sent again: %s", p.Output())
	}
	kept, _ := filepath.Glob(s.Home + "/.cache/nbdcpy/*")
	if len(kept) != 1 {
		t.Fatalf("the cache has %v", kept)
	}
	b.Same(testbed.Binary(), kept[0])
	b.Run(testbed.OK, "verify", "--remote-program", "~/.cache/nbdcpy/"+filepath.Base(kept[0]))
	b.Run(testbed.Unfinished, "verify", "--remote-program", "/absent").Says("/absent on far is not an nbdcpy")
}

func TestNothingRunsFromAnotherUsersCache(t *testing.T) {
	b := testbed.Parallel(t)
	s, src, dst := bareHost(b), b.Dense(MiB), b.Path(".img")
	b.CopyAndCompare(src, dst, src, "far:"+dst)
	kept, _ := filepath.Glob(s.Home + "/.cache/nbdcpy/*")
	b.AsRoot("chown", "65534", kept[0])
	b.Run(testbed.Unfinished, "verify", "--remote-install=false").Says("has no nbdcpy")
	b.AsRoot("chown", "65534", filepath.Dir(kept[0]))
	newJob(b)
	b.Run(testbed.Unreachable, "run", src, "far:"+dst).Says("is not this user's own")
}

func TestAHostThatCannotBeUsedSaysWhy(t *testing.T) {
	t.Parallel()
	cacheOn := func(options string) func(*testbed.Bed, *testbed.SSHD) {
		return func(b *testbed.Bed, s *testbed.SSHD) {
			b.Must(os.Symlink(b.Mount("-t", "tmpfs", "-o", options, "tmpfs"), s.Home+"/.cache"))
		}
	}
	for name, c := range map[string]struct {
		spoil func(*testbed.Bed, *testbed.SSHD)
		says  string
	}{
		"another machine": {func(b *testbed.Bed, s *testbed.SSHD) { plant(b, s, "uname", "echo Linux s390") }, "that machine is Linux s390"},
		"full home":       {cacheOn("size=1M"), "cannot store nbdcpy.*No space left"},
		"noexec home":     {cacheOn("noexec"), "noexec.*Permission denied"},
		"damaged on the way": {func(b *testbed.Bed, s *testbed.SSHD) {
			plant(b, s, "head", `/usr/bin/head "$@"; echo`)
		}, "does not pass sha256sum"},
		"denied":           {func(b *testbed.Bed, s *testbed.SSHD) { b.Must(os.Remove(s.Key + ".pub")) }, `Permission denied \(publickey\)`},
		"unknown host key": {func(b *testbed.Bed, s *testbed.SSHD) { b.Must(os.Remove(s.KnownHosts)) }, "Host key verification failed"},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			s, dst := bareHost(b), b.Path(".img")
			c.spoil(b, s)
			cmd := b.Command(testbed.Binary(), "run", "--journal", b.Journal, b.Dense(KiB), "far:"+dst)
			// Whoever runs the tests is not to be asked.
			cmd.SysProcAttr.Setpgid, cmd.SysProcAttr.Setsid, cmd.Env = false, true, append(cmd.Env, "SSH_ASKPASS_REQUIRE=never")
			b.Launch(cmd).Expect(testbed.Unreachable).Says(c.says)
			if left, _ := filepath.Glob(s.Home + "/.cache/nbdcpy/*"); len(left) > 0 || testbed.Exists(dst) || s.Logins() > 1 {
				b.Errorf("it left %v, made the destination, or logged in again", left)
			}
		})
	}
}

func TestWhatALoginPrintsIsSkippedInAnyShell(t *testing.T) {
	b := testbed.Parallel(t)
	noisy := b.File(".sh", `head -c 70000 /dev/zero; printf 'Welcome\nno line end'; exec fish --no-config -c "$SSH_ORIGINAL_COMMAND"`)
	farHost(b, "ForceCommand sh "+noisy)
	src, dst := b.Dense(MiB), b.Path(".img")
	b.CopyAndCompare(src, dst, src, "far:"+dst)
}

// terminal is a person at a pseudo-terminal.
type terminal struct {
	*os.File
	mu    sync.Mutex
	shown []byte
}

func (t *terminal) Write(b []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.shown = append(t.shown, b...)
	return len(b), nil
}

func (t *terminal) prompts() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return strings.Count(string(t.shown), "Enter passphrase")
}

// atTerminal starts a script on a terminal of its own, and answers the first prompt for the key's passphrase.
func atTerminal(b *testbed.Bed, s *testbed.SSHD, script string, args ...string) (*testbed.Process, *terminal) {
	b.Tool("ssh-keygen", "-q", "-p", "-a", "1", "-N", "open sesame", "-f", s.Key)
	fd, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	b.Must(err)
	t := &terminal{File: os.NewFile(uintptr(fd), "terminal")}
	b.Cleanup(func() { t.Close() })
	b.Must(unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetUint32(fd, unix.TIOCGPTN)
	b.Must(err)
	tty, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	b.Must(err)
	b.Cleanup(func() { tty.Close() })
	go func() { _, _ = io.Copy(struct{ io.Writer }{t}, t.File) }()

	cmd := b.Command("sh", append([]string{"-c", script, testbed.Binary(), "--journal", b.Journal}, args...)...)
	cmd.Stdin, cmd.SysProcAttr = tty, &syscall.SysProcAttr{Setsid: true, Setctty: true, Pdeathsig: syscall.SIGKILL}
	p := b.Launch(cmd)
	p.Until("ssh asks", func() bool { return t.prompts() == 1 })
	_, err = t.WriteString("open sesame\n")
	b.Must(err)
	return p, t
}

func TestADetachedJobAsksOnceAndOutlivesItsTerminal(t *testing.T) {
	b := testbed.Parallel(t)
	s, src, dst := farHost(b), b.Dense(8*MiB), b.Path(".img")
	// The shell leads the session, so its end hangs up on what is in the foreground.
	p, terminal := atTerminal(b, s, `"$0" run "$@"; exit`, "--detach", "--direct", "never", "--rate", "1K", src, "far:"+dst)
	p.Expect(testbed.OK)
	b.Adopt(b.Live().PID)
	waiter := b.Start("status", "--wait")
	b.Run(testbed.OK, "throttle", "0")
	waiter.Expect(testbed.OK)
	b.Same(src, dst)
	if terminal.prompts() != 1 || s.Logins() != 1 {
		t.Errorf("%d prompts and %d logins", terminal.prompts(), s.Logins())
	}
}

func TestCtrlCLeavesSSHForTheGoodbye(t *testing.T) {
	b := testbed.Parallel(t)
	s := farHost(b)
	p, terminal := atTerminal(b, s, `exec "$0" run "$@"`, "--direct", "never", "--rate", "1K", b.Dense(8*MiB), "far:"+b.Path(".img"))
	b.Await(p, "the copy to begin", func(s testbed.Status) bool { return s.ReadBytes > 0 })
	_, err := terminal.WriteString("\x03")
	b.Must(err)
	p.Expect(testbed.Interrupted)
	awaitNoFarEnd(b, s)
}

func TestAJobThatWouldHaveToAskAgainEndsUnfinished(t *testing.T) {
	b := testbed.Parallel(t)
	s := farHost(b)
	p, terminal := atTerminal(b, s, `exec "$0" run "$@"`, "--rate", "1K", b.Dense(8*MiB), "far:"+b.Path(".img"))
	b.Await(p, "the copy to begin", func(s testbed.Status) bool { return s.ReadBytes > 0 })
	killFarEnd(b, s)
	p.Expect(testbed.Unfinished).Says("does not ask for a password or key again", "resume")
	if terminal.prompts() != 1 {
		t.Errorf("%d prompts", terminal.prompts())
	}
}
