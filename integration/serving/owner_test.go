package serving

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

// Ids that need no account.
const stranger, team = 61001, 61002

// asRoot returns a bed whose folder other users can pass through.
func asRoot(t *testing.T) *testbed.Bed {
	b := testbed.Parallel(t)
	if os.Geteuid() != 0 {
		b.Skipf("only root can act as other users")
	}
	b.Must(os.Chmod(b.Dir, 0o711))
	return b
}

func launchAs(b *testbed.Bed, uid, gid uint32, program string, args ...string) *testbed.Process {
	cmd := b.Command(program, args...)
	cmd.SysProcAttr.Credential = &syscall.Credential{Uid: uid, Gid: gid}
	return b.Launch(cmd)
}

func expectShutOut(b *testbed.Bed, uid, gid uint32, uri string) {
	b.Helper()
	launchAs(b, uid, gid, "qemu-io", "-r", "-f", "raw", "-c", "read 0 1", uri).Expect(1).Says("Permission denied")
}

func TestTheSocketsOwnerAloneIsLetInAlsoAfterResume(t *testing.T) {
	b := asRoot(t)
	c := newServedCopy(b, 2*MiB).serve("--listen-owner=nobody")
	launchAs(b, testbed.Nobody, team, "qemu-io", "-f", "raw", "-c", "write -P 7 0 4k", c.uri).Expect(0)
	expectShutOut(b, stranger, 0, c.uri)
	c.Process.Kill()
	c.open("resume")
	launchAs(b, testbed.Nobody, team, "qemu-io", "-f", "raw", "-c", "read -P 7 0 4k", c.uri).Expect(0)
	expectShutOut(b, stranger, 0, c.uri)
	c.Process.Kill()
	c.open("resume", "--listen-owner=root")
	expectShutOut(b, testbed.Nobody, team, c.uri)
	c.Process.Kill()
	c.uri = "nbd://127.0.0.1:" + b.FreePort("127.0.0.1")
	c.open("resume", "--listen", c.uri) // the owner was that of the old address
}

func TestAnExportLetsInTheSocketsGroup(t *testing.T) {
	b := asRoot(t)
	uri := testbed.UnixURI(b.Path(".sock"))
	b.AwaitExport(b.Launch(b.Command(testbed.Binary(), "export", "--listen", uri, "--listen-owner", "nobody:"+strconv.Itoa(team), b.Blank(MiB))), uri)
	launchAs(b, stranger, team, "qemu-io", "-r", "-f", "raw", "-c", "read -P 0 0 4k", uri).Expect(0)
	expectShutOut(b, stranger, stranger, uri)
}

func TestAnOwnerWhoCannotHaveTheSocketIsRefusedBeforeAnythingIsDone(t *testing.T) {
	b := asRoot(t)
	src, dst, open, victim := b.Dense(MiB), b.Path(".img"), b.Path(".d"), b.Path(".d")
	b.Must(os.Mkdir(open, 0o755))
	b.Must(os.Mkdir(victim, 0o755))
	b.Must(os.Chown(open, testbed.Nobody, testbed.Nobody))
	for _, link := range []string{"planted", "planted.sock"} {
		b.Must(os.Symlink(victim, filepath.Join(open, link)))
		b.Must(os.Lchown(filepath.Join(open, link), testbed.Nobody, testbed.Nobody))
	}
	at := func(path string) string { return "--listen=" + testbed.UnixURI(filepath.Join(open, path)) }
	for cause, flags := range map[string][]string{
		"only a Unix socket with a path": {"--listen=nbd://127.0.0.1:" + b.FreePort("127.0.0.1")},
		"with a path has an owner":       {"--insecure", "--listen=" + testbed.UnixURI("%00"+filepath.Base(b.Dir))},
		"no user":                        {at("s"), "--listen-owner=no-such-user"},
		"no group":                       {at("s"), "--listen-owner=nobody:no-such-group"},
		"cannot enter.*give --listen":    {},
		"journal should stay private":    {"--dry-run"},
		"not a socket is in the way":     {at("planted.sock")},
		"another user's symbolic link":   {at("planted/s")},
	} {
		b.Run(testbed.Refused, "serve", append(append([]string{"--listen-owner=nobody"}, flags...), src, dst)...).Says(cause)
	}
	if made, _ := os.ReadDir(victim); testbed.Exists(dst) || len(made) > 0 {
		b.Errorf("a refusal has made the destination, or %v", made)
	}

	binary := b.Clone(testbed.Binary()) // where another user can run it
	b.Must(os.Chmod(binary, 0o755))
	launchAs(b, testbed.Nobody, team, binary, "export", at("s"), "--listen-owner=root", src).Expect(testbed.Refused).Says("cannot give the socket")
	if left, _ := os.ReadDir(open); len(left) != 2 {
		b.Errorf("the refusals have left %v", left)
	}
}

func TestAFolderThatShutsTheOwnerOutIsNamed(t *testing.T) {
	b := asRoot(t)
	closed := b.Path(".d")
	b.Must(os.Mkdir(closed, 0o750))
	uri := testbed.UnixURI(closed + "/s")
	p := b.Start("serve", "--listen", uri, "--listen-owner=nobody", b.Dense(MiB), b.Path(".img"))
	b.AwaitExport(p, uri)
	p.Until("the warning", func() bool { return strings.Contains(p.Output(), "unable to enter "+strconv.Quote(closed)) })
	expectShutOut(b, testbed.Nobody, team, uri)
}
