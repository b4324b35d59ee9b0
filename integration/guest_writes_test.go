package integration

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
			dir := b.AwaitConfirmed(c.process, c.size).Journal
			if end == "stopped" {
				b.Run(testbed.OK, "stop")
			}
			c.process.Kill()

			neverAdvisesRestart(b, b.Run(testbed.Refused, "serve", "--listen", c.uri, c.in.URI, c.out.URI).Says("resume"))
			neverAdvisesRestart(b, b.Run(testbed.Refused, "run", c.in.URI, c.out.URI))
			neverAdvisesRestart(b, b.Run(testbed.Refused, "run", "--journal", b.Path(".j"), "--restart", b.Dense(c.size), c.out.URI).Says("clients"))
			neverAdvisesRestart(b, b.Run(testbed.Refused, "run", "--journal", dir, "--resume", b.Dense(c.size), c.out.URI))
			b.Run(testbed.Refused, "forget").Says("clients")
			c.serve("--resume").guest().read(0, c.size)
			c.complete()

			b.Must(os.RemoveAll(filepath.Join(dir, "nbdcpy.pebble")))
			neverAdvisesRestart(b, b.Run(testbed.NoJob, "resume", "--journal", dir))
			b.Run(testbed.OK, "forget", "--journal", dir)
			c.destination.Restart()
			b.Run(testbed.OK, "run", c.in.URI, c.out.URI)
		})
	}
}

func TestDamageBesideClientsWritesIsNeverCopiedOver(t *testing.T) {
	b := testbed.Parallel(t)
	c := newServedCopy(b, 4*MiB).serve()
	c.guest().write(5, 5000, guestFUA)
	c.complete()
	spoil(b, c.dst, 2*MiB+9)
	spoil(b, c.want, 2*MiB+9)
	c.destination.Restart()
	b.Run(testbed.Differs, "verify")
	b.Run(testbed.Refused, "resume").Says("--keep-damaged")
	c.open("resume", "--keep-damaged").guest().read(0, c.size)
	c.complete()
}

func TestACopyThatIsServedLaterCannotLoseItsJournalsTailUnnoticed(t *testing.T) {
	b := testbed.Parallel(t)
	c := newServedCopy(b, 16*MiB)
	c.hold().crash()
	c.serve("--resume", "--no-background").process.Kill()
	logs, err := filepath.Glob(filepath.Join(b.Journal, "nbdcpy.pebble", "*.log"))
	b.Must(err)
	b.Must(os.Truncate(logs[len(logs)-1], 20))
	b.Run(testbed.NoJob, "resume")
}
