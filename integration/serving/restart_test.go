package serving

import (
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestRestartGivesUpClientsWritesOnlyInAJobThatIsNamed(t *testing.T) {
	b := testbed.Parallel(t)
	b.Journal = ""
	c := newServedCopy(b, 2*MiB).serve()
	c.guest().write(5, 5000, guestFUA)
	dir := b.AwaitConfirmed(c.Process, c.Bytes).Journal
	b.Run(testbed.Busy, "forget")
	b.Run(testbed.OK, "stop")
	for _, verb := range []string{"run", "sync"} {
		b.Run(testbed.Refused, verb, "--restart", c.In.URI, c.Out.URI).Says("what clients wrote")
	}
	b.Same(c.want, c.Dst)
	b.Run(testbed.OK, "run", "--restart", "--journal", dir, c.In.URI, c.Out.URI)
	b.Same(c.Src, c.Dst)
}
