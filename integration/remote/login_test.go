package remote

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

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

func TestNothingRunsFromACacheThatAnotherUserCanChange(t *testing.T) {
	b := testbed.Parallel(t)
	s, src, dst := bareHost(b), b.Dense(MiB), b.Path(".img")
	b.CopyAndCompare(src, dst, src, "far:"+dst)
	kept, _ := filepath.Glob(s.Home + "/.cache/nbdcpy/*")
	for _, path := range []string{kept[0], filepath.Dir(kept[0])} {
		b.Must(os.Chmod(path, 0o720))
		b.Run(testbed.Unfinished, "verify", "--remote-install=false").Says("has no nbdcpy")
		b.Must(os.Chmod(path, 0o755))
	}
	b.Run(testbed.OK, "verify", "--remote-install=false")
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
		"denied": {func(b *testbed.Bed, s *testbed.SSHD) { b.Must(os.Remove(s.Key + ".pub")) }, `Permission denied \(publickey\)`},
		"denied in silence": {func(b *testbed.Bed, s *testbed.SSHD) {
			configure(b, s, "LogLevel QUIET")
			b.Must(os.Remove(s.Key + ".pub"))
		}, "cannot log in.*Permission denied"},
		"shared cache":     {func(b *testbed.Bed, s *testbed.SSHD) { b.Tool("mkdir", "-p", "-m", "1777", s.Home+"/.cache/nbdcpy") }, "others may write to it"},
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
