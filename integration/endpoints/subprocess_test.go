package endpoints

import (
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

// spawned is an endpoint whose command notes its process id at each start.
type spawned struct {
	bed   *testbed.Bed
	pids  string
	words []string
}

func spawning(b *testbed.Bed, command ...string) spawned {
	pids := b.File(".pids", "")
	const script = `echo $$ >>"$0" && exec "$@"`
	return spawned{b, pids, slices.Concat([]string{"[", "sh", "-c", script, pids}, command, []string{"]"})}
}

func (s spawned) started() (pids []int) {
	text, err := os.ReadFile(s.pids)
	s.bed.Must(err)
	for field := range strings.FieldsSeq(string(text)) {
		pid, err := strconv.Atoi(field)
		s.bed.Must(err)
		pids = append(pids, pid)
	}
	return pids
}

// The commands for intoSubprocess. nbdkit exits when its parent does; this
// qemu-nbd would run for ever.
var (
	volatileCommand   = []string{"sh", "-c", `exec nbdkit --filter=cache file "$0" cache=writeback`}
	persistentCommand = []string{"qemu-nbd", "--persistent", "-f", "raw"}
)

// intoSubprocess starts a copy to a command, which takes the image last, and holds it halfway.
func intoSubprocess(b *testbed.Bed, command []string) (*fixture.Copy, spawned) {
	b.Helper()
	c := fixture.PlainCopy(b)
	server := spawning(b, append(command, c.Dst)...)
	c.In.HoldAfter(testbed.ToClient, c.Bytes/2)
	c.Process = b.Start("run", append([]string{fixture.FewBlocks, "--checkpoint=20ms", c.In.URI}, server.words...)...)
	b.AwaitConfirmed(c.Process, c.Bytes/4)
	return c, server
}

func TestSubprocessesConvertBetweenFormatsWithoutAShellAndEndCleanly(t *testing.T) {
	b := testbed.Parallel(t)
	raw, vmdk, qcow2 := b.Mixed(4*MiB), b.Path(" $(touch hit); *.vmdk"), b.Path(".qcow2")
	b.Tool("qemu-img", "convert", "-f", "raw", "-O", "vmdk", raw, vmdk)
	b.Tool("qemu-img", "create", "-f", "qcow2", qcow2, "4M")
	b.Tool("qemu-img", "bitmap", "--add", qcow2, "kept")
	b.Exec("--flush", "--", "[", "qemu-nbd", "-r", "-f", "vmdk", vmdk, "]", "[", "qemu-nbd", "-f", "qcow2", qcow2, "]").Expect(testbed.OK)
	b.Tool("qemu-img", "compare", "-f", "raw", "-F", "qcow2", raw, qcow2)
	// Only a server that shuts down in good order stores its bitmaps.
	if info := b.Tool("qemu-img", "info", qcow2); strings.Contains(info, "in-use") {
		b.Errorf("qemu-nbd did not close the image:\n%s", info)
	}
}

func TestASubprocessDiesWithNbdcpyAndResumeStartsAnother(t *testing.T) {
	b := testbed.Parallel(t)
	c, server := intoSubprocess(b, persistentCommand)
	b.Adopt(server.started()[0])
	c.Process.Signal(syscall.SIGKILL)
	c.Crash()
	b.Until("the server to die", func() bool { return !slices.ContainsFunc(server.started(), testbed.Alive) })
	b.AwaitUnlocked(c.Dst)
	b.ConfirmedIsRight(c.Src, c.Dst)
	c.Resume()
	if pids := server.started(); len(pids) != 2 || slices.ContainsFunc(pids, testbed.Alive) {
		b.Errorf("want two servers, both gone: %v", pids)
	}
}

func TestASubprocessThatDiesIsStartedAgain(t *testing.T) {
	b := testbed.Parallel(t)
	c, server := intoSubprocess(b, volatileCommand)
	b.Must(syscall.Kill(server.started()[0], syscall.SIGKILL))
	c.Finish()
	if pids := server.started(); len(pids) != 2 {
		b.Errorf("want two servers: %v", pids)
	}
}

func TestASubprocessThatFailsIsQuoted(t *testing.T) {
	b := testbed.Parallel(t)
	dst := b.Path(".img")
	b.Run(testbed.Unreachable, "run", "[", "qemu-nbd", "-f", "qcow2", b.Dense(MiB), "]", dst).Says("source", "not in qcow2 format")
	b.Run(testbed.Unreachable, "run", "[", "./absent-server", "]", dst).Says("absent-server")
	b.Run(testbed.Refused, "run", "[", "qemu-nbd", dst).Says(`\]`)
	if testbed.Exists(dst) {
		b.Errorf("a run that could not connect made its destination")
	}
}

func TestACommandIsNotRunFromAJournalThatOthersCanWrite(t *testing.T) {
	b := testbed.Parallel(t)
	c, server := intoSubprocess(b, volatileCommand)
	c.Crash()
	refused := func() {
		b.Helper()
		for _, verb := range []string{"resume", "verify", "sync"} {
			if p := b.Run(testbed.Refused, verb).Says("writable by others|another user"); len(server.started()) > 1 {
				b.Fatalf("%s ran the command: %s", verb, p.Output())
			}
		}
	}
	b.Must(os.Chmod(b.Journal, 0o770))
	refused()
	b.Must(os.Chmod(b.Journal, 0o700))
	if os.Geteuid() == 0 { // no one else can read another's journal
		b.Must(os.Chown(b.Journal, testbed.Nobody, testbed.Nobody))
		refused()
		b.Must(os.Chown(b.Journal, 0, 0))
	}
	c.Resume()
}
