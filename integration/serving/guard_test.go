package serving

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func neverAdvisesRestart(b *testbed.Bed, p *testbed.Process) {
	b.Helper()
	if strings.Contains(p.Output(), "--restart") {
		b.Errorf("points a job with clients' writes to --restart:\n%s", p.Output())
	}
}

func TestAJobWithClientsWritesOutlivesItsProcessAndGuardsItsDestination(t *testing.T) {
	t.Parallel()
	for _, end := range []string{"stopped", "killed"} {
		testbed.Case(t, end, func(b *testbed.Bed) {
			b.Journal = ""
			c := newServedCopy(b, 4*MiB).serve()
			c.guest().write(MiB+5, 5000, guestFUA)
			dir := b.AwaitConfirmed(c.Process, c.Bytes).Journal
			if end == "stopped" {
				b.Run(testbed.OK, "stop")
			}
			c.Process.Kill()

			neverAdvisesRestart(b, b.Run(testbed.Refused, "serve", "--listen", c.uri, c.In.URI, c.Out.URI).Says("resume"))
			neverAdvisesRestart(b, b.Run(testbed.Refused, "run", c.In.URI, c.Out.URI))
			neverAdvisesRestart(b, b.Run(testbed.Refused, "run", "--journal", b.Path(".j"), "--restart", b.Dense(c.Bytes), c.Out.URI).Says("clients"))
			neverAdvisesRestart(b, b.Run(testbed.Refused, "run", "--journal", dir, "--resume", b.Dense(c.Bytes), c.Out.URI))
			b.Run(testbed.Refused, "forget").Says("clients")
			c.serve("--resume").guest().read(0, c.Bytes)
			c.complete()

			b.Must(os.RemoveAll(filepath.Join(dir, "nbdcpy.pebble")))
			neverAdvisesRestart(b, b.Run(testbed.NoJob, "resume", "--journal", dir))
			b.Run(testbed.OK, "forget", "--journal", dir)
			c.DstServer.Restart()
			b.Run(testbed.OK, "run", c.In.URI, c.Out.URI)
		})
	}
}

func TestDamageBesideClientsWritesIsNeverCopiedOver(t *testing.T) {
	b := testbed.Parallel(t)
	c := newServedCopy(b, 4*MiB).serve()
	c.guest().write(5, 5000, guestFUA)
	c.complete()
	b.Spoil(c.Dst, 2*MiB+9)
	b.Spoil(c.want, 2*MiB+9)
	c.DstServer.Restart()
	b.Run(testbed.Differs, "verify")
	b.Run(testbed.Refused, "resume").Says("--keep-damaged")
	c.open("resume", "--keep-damaged").guest().read(0, c.Bytes)
	c.complete()
}

func TestACopyThatIsServedLaterCannotLoseItsJournalsTailUnnoticed(t *testing.T) {
	b := testbed.Parallel(t)
	c := newServedCopy(b, 16*MiB)
	c.Hold().Crash()
	c.serve("--resume", "--no-background").Process.Kill()
	logs, err := filepath.Glob(filepath.Join(b.Journal, "nbdcpy.pebble", "*.log"))
	b.Must(err)
	b.Must(os.Truncate(logs[len(logs)-1], 20))
	b.Run(testbed.NoJob, "resume")
}

func TestAServedJobDoesNotTakeItsDestinationForAMovedSource(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst, socket := b.Dense(4*MiB), b.Path(".img"), b.Path(".sock")
	p := b.Start("serve", "--no-background", "--listen", testbed.UnixURI(socket), src, dst)
	b.AwaitExport(p, testbed.UnixURI(socket))
	b.Run(testbed.OK, "stop")
	p.Expect(testbed.Unfinished)
	alias := b.Path(".img")
	b.Must(os.Link(dst, alias))
	b.Run(testbed.Refused, "resume", "--source", alias).Says("same disk")
}

func TestClientsWritesAreGuardedWhereTheDiskHasMovedAndUnderAnotherName(t *testing.T) {
	b := testbed.Parallel(t)
	c, moved := newServedCopy(b, 2*MiB), b.Path(".img")
	c.open("serve", "--listen", c.uri, c.In.URI, c.Dst)
	b.AwaitConfirmed(c.Process, c.Bytes)
	b.Run(testbed.OK, "stop")
	old := b.Clone(c.Dst)
	b.Must(os.Rename(c.Dst, moved))
	c.open("resume", "--destination", moved).guest().write(5, 5000, guestFUA)
	c.Process.Kill()

	unchanged := b.Watch(moved)
	b.Run(testbed.OK, "verify", "--destination", old) // it cannot see the writes, so it must not take that disk
	b.Exec(c.Src, moved).Expect(testbed.Refused)
	b.Exec(c.Src, "[", "nbdkit", "file", "file="+moved, "]").Expect(testbed.Refused)
	unchanged()
}
