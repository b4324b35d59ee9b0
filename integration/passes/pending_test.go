package passes

import (
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

// killWhileConnecting starts a verb while the destination is down, and kills it.
func killWhileConnecting(c *fixture.Copy, verb string, args ...string) {
	c.Helper()
	c.Out.Down()
	before := c.Out.Refusals()
	p := c.Start(verb, args...)
	p.Until("an attempt to connect", func() bool { return c.Out.Refusals() > before })
	p.Kill()
	c.Out.Up()
}

func TestResumeFinishesASyncThatNeverConnected(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.FinishedCopy(b, 4*MiB)
	newer := b.Clone(c.Src)
	b.Spoil(newer, MiB)
	killWhileConnecting(c, "sync", "--source", b.Source(newer).URI)
	if s := b.Status(); s.State != "interrupted" || s.Pending != "sync" {
		b.Errorf("status: %+v", s)
	}
	b.Run(testbed.Unfinished, "status", "--wait")
	b.Run(testbed.Refused, "run", "--resume", c.In.URI, c.Out.URI)
	b.Run(testbed.OK, "resume")
	b.Same(newer, c.Dst)
}

func TestANewVerifyCountsNothingOfAnInterruptedOne(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.FinishedCopy(b, 16*MiB)
	interruptVerify(c)
	b.Run(testbed.Unfinished, "status", "--wait")
	b.Spoil(c.Dst, 1)
	killWhileConnecting(c, "verify")
	b.Run(testbed.Differs, "resume")
}

func TestWhatCompareFoundStandsUntilASync(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.FinishedCopy(b, 4*MiB)
	b.Spoil(c.Src, 2*MiB+9)
	b.Run(testbed.Differs, "verify", "--compare").Says("nbdcpy sync")
	b.Run(testbed.Differs, "verify")
	b.Run(testbed.Differs, "verify", "--repair")
	b.Run(testbed.Differs, "status", "--wait").Says(`Next .*nbdcpy sync`)
	b.Run(testbed.OK, "sync")
	b.Same(c.Src, c.Dst)
	b.Run(testbed.OK, "status", "--wait")
}

func TestAJobTakesANewAddressOnlyForARightCopyAndSaysSo(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.FinishedCopy(b, 4*MiB)
	right, wrong := b.Clone(c.Dst), b.Clone(c.Dst)
	b.Spoil(c.Dst, MiB)
	b.Spoil(wrong, 3*MiB)
	b.Run(testbed.Differs, "verify")
	for range 2 {
		b.Run(testbed.Differs, "verify", "--destination", wrong)
	}
	if s := b.Status(); s.Destination.URI != c.Out.URI {
		b.Errorf("the job has moved to %s", s.Destination.URI)
	}
	b.Run(testbed.OK, "sync")
	b.Same(c.Src, c.Dst)
	b.Run(testbed.OK, "resume", "--destination", right).Says("from now on the job's destination is " + right)
}
