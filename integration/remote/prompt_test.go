package remote

import (
	"crypto/rand"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"nbdcpy/integration/internal/testbed"
)

// lockKey gives the user's key a passphrase.
func lockKey(b *testbed.Bed, s *testbed.SSHD) (passphrase string) {
	b.Tool("ssh-keygen", "-q", "-p", "-a", "1", "-N", "sesame", "-f", s.Key)
	return "sesame"
}

func hostWithLockedKey(b *testbed.Bed) (s *testbed.SSHD, passphrase string) {
	s = farHost(b)
	return s, lockKey(b, s)
}

// hostWithPassword takes nothing but a password. Its sshd alone sees the /etc/shadow that has it.
func hostWithPassword(b *testbed.Bed) (s *testbed.SSHD, password string) {
	if os.Geteuid() != 0 {
		b.Skipf("sshd checks passwords only as root")
	}
	b.AsRoot("unshare", "--mount", "true")
	password = rand.Text()
	hash := b.Tool("perl", "-e", `print crypt scalar(<>), '$6$salt$'`, b.File(".secret", password))
	inside := *b
	inside.Env = slices.Clone(b.Env)
	inside.Prefix = []string{"unshare", "--mount", "sh", "-c", `mount --bind "$0" /etc/shadow && exec "$@"`, b.File(".shadow", "root:"+hash+":::::::\n")}
	s = inside.SSHD("127.0.0.1", "AuthenticationMethods password", "PermitRootLogin yes")
	b.Setenv("NBDCPY_SSH", s.Client())
	return s, password
}

// eachSecret runs a test for both things that ssh asks a person for.
func eachSecret(t *testing.T, test func(b *testbed.Bed, s *testbed.SSHD, secret string)) {
	t.Parallel()
	for name, host := range map[string]func(*testbed.Bed) (*testbed.SSHD, string){"passphrase": hostWithLockedKey, "password": hostWithPassword} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			s, secret := host(b)
			test(b, s, secret)
		})
	}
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
	return strings.Count(string(t.shown), "Enter passphrase") + strings.Count(string(t.shown), "password")
}

func (t *terminal) shows(text string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return strings.Contains(string(t.shown), text)
}

// atTerminal starts a script on a terminal of its own, and answers the first prompt if there is a secret.
func atTerminal(b *testbed.Bed, secret, script string, args ...string) (*testbed.Process, *terminal) {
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
	if secret != "" {
		_, err = t.WriteString(secret + "\n")
		b.Must(err)
	}
	return p, t
}

func TestADetachedJobAsksOnceAndOutlivesItsTerminal(t *testing.T) {
	eachSecret(t, func(b *testbed.Bed, s *testbed.SSHD, secret string) {
		src, dst := b.Dense(MiB), b.Path(".img")
		// The shell leads the session, so its end hangs up on what is in the foreground.
		p, terminal := atTerminal(b, secret, `"$0" run "$@"; exit`, "--detach", "--verify", "--direct", "never", "--rate", "1K", src, "far:"+dst)
		p.Expect(testbed.OK)
		b.Adopt(b.Live().PID)
		waiter := b.Start("status", "--wait")
		b.Run(testbed.OK, "throttle", "0")
		waiter.Expect(testbed.OK)
		b.Same(src, dst)
		if terminal.prompts() != 1 || s.Logins() != 1 {
			b.Errorf("%d prompts and %d logins", terminal.prompts(), s.Logins())
		}
	})
}

func TestCtrlCLeavesSSHForTheGoodbye(t *testing.T) {
	b := testbed.Parallel(t)
	s, secret := hostWithLockedKey(b)
	p, terminal := atTerminal(b, secret, `exec "$0" run "$@"`, "--direct", "never", "--rate", "1K", b.Dense(MiB), "far:"+b.Path(".img"))
	awaitCopying(b, p)
	_, err := terminal.WriteString("\x03")
	b.Must(err)
	p.Expect(testbed.Interrupted)
	awaitNoFarEnd(b, s)
}

func TestAJobThatWouldHaveToAskAgainEndsUnfinished(t *testing.T) {
	eachSecret(t, func(b *testbed.Bed, s *testbed.SSHD, secret string) {
		p, terminal := atTerminal(b, secret, `exec "$0" run "$@"`, "--rate", "1K", b.Dense(MiB), "far:"+b.Path(".img"))
		awaitCopying(b, p)
		killFarEnd(b, s)
		p.Expect(testbed.Unfinished).Says("does not ask for a password or key again", "resume")
		if terminal.prompts() != 1 {
			b.Errorf("%d prompts", terminal.prompts())
		}
	})
}
