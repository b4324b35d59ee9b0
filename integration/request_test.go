package integration

import (
	"syscall"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

// killWhileConnecting starts a verb while the destination is down, and kills it.
func (c *linkedCopy) killWhileConnecting(verb string, args ...string) {
	c.Helper()
	c.out.Down()
	before := c.out.Refusals()
	p := c.Start(verb, args...)
	p.Until("an attempt to connect", func() bool { return c.out.Refusals() > before })
	p.Kill()
	c.out.Up()
}

func TestResumeFinishesASyncThatNeverConnected(t *testing.T) {
	b := testbed.Parallel(t)
	c := finishedCopy(b, 4*MiB)
	newer := b.Clone(c.src)
	spoil(b, newer, MiB)
	c.killWhileConnecting("sync", "--source", b.Source(newer).URI)
	if s := b.Status(); s.State != "interrupted" || s.Pending != "sync" {
		b.Errorf("status: %+v", s)
	}
	b.Run(testbed.Unfinished, "status", "--wait")
	b.Run(testbed.Refused, "run", "--resume", c.in.URI, c.out.URI)
	b.Run(testbed.OK, "resume")
	b.Same(newer, c.dst)
}

func TestALayerWhoseSyncNeverConnectedIsNotLost(t *testing.T) {
	b := testbed.Parallel(t)
	c := newTrackedCopy(b, 8*MiB)
	c.change("first", "write -P 1 1M 4k")
	c.killWhileConnecting("sync", "--bitmap", "first")
	c.change("second", "write -P 2 6M 4k")
	b.Run(testbed.OK, "sync", "--bitmap", "second").Says("whole source")
	b.Same(c.src, c.dst)
}

func TestANewVerifyCountsNothingOfAnInterruptedOne(t *testing.T) {
	b := testbed.Parallel(t)
	c := finishedCopy(b, 16*MiB)
	c.out.HoldAfter(testbed.ToClient, 12*MiB)
	p := b.Start("verify", "--checkpoint=20ms", "-C1", "-R2")
	awaitLive(b, p, "half to be checked", func(l liveStatus) bool { return l.DoneBytes >= 8*MiB })
	p.Signal(syscall.SIGINT)
	p.Expect(testbed.Interrupted)
	c.out.Cut()
	c.out.Release()
	b.Run(testbed.Unfinished, "status", "--wait")
	spoil(b, c.dst, 1)
	c.killWhileConnecting("verify")
	b.Run(testbed.Differs, "resume")
}

func TestWhatCompareFoundStandsUntilASync(t *testing.T) {
	b := testbed.Parallel(t)
	c := finishedCopy(b, 4*MiB)
	spoil(b, c.src, 2*MiB+9)
	b.Run(testbed.Differs, "verify", "--compare").Says("nbdcpy sync")
	b.Run(testbed.Differs, "verify")
	b.Run(testbed.Differs, "verify", "--repair")
	b.Run(testbed.Differs, "status", "--wait").Says(`Next .*nbdcpy sync`)
	b.Run(testbed.OK, "sync")
	b.Same(c.src, c.dst)
	b.Run(testbed.OK, "status", "--wait")
}

func TestVerifyTakesANewAddressOnlyForARightCopyAndSaysSo(t *testing.T) {
	b := testbed.Parallel(t)
	c := finishedCopy(b, 4*MiB)
	right, wrong := b.Clone(c.dst), b.Clone(c.dst)
	spoil(b, c.dst, MiB)
	spoil(b, wrong, 3*MiB)
	b.Run(testbed.Differs, "verify")
	for range 2 {
		b.Run(testbed.Differs, "verify", "--destination", wrong)
	}
	if s := b.Status(); s.Destination.URI != c.out.URI {
		b.Errorf("the job has moved to %s", s.Destination.URI)
	}
	b.Run(testbed.OK, "sync")
	b.Same(c.src, c.dst)
	b.Run(testbed.OK, "verify", "--destination", right).Says("from now on the job's destination is " + right)
}

func TestBareVerbsNameTheirJobAndNeverFallBackToAnOlderOne(t *testing.T) {
	b := testbed.Parallel(t)
	src, older, newer := b.Dense(MiB), b.Path(".img"), b.Path(".img")
	b.Run(testbed.OK, "run", src, older)
	named := b.Journal
	b.Journal = ""
	for _, verb := range []string{"verify", "sync", "resume", "log", "stop"} {
		b.Run(testbed.OK, verb).Says(named, src, older)
	}
	b.Run(testbed.OK, "run", b.Dense(MiB), newer)
	unchanged := b.Watch(older)
	for _, words := range [][]string{{"verify"}, {"sync"}, {"sync", "--source", b.Dense(MiB)}, {"resume"}, {"forget"}} {
		b.Run(testbed.NoJob, words[0], words[1:]...).Says(newer, "kept no journal")
	}

	// The newest job is not the one that was synced last.
	b.Run(testbed.OK, "run", "--journal", b.Path(".j"), src, newer)
	b.Run(testbed.OK, "verify", "--journal", named)
	b.Run(testbed.Refused, "sync", "--source", b.Dense(MiB))
	b.Run(testbed.OK, "forget").Says(newer)
	b.Run(testbed.OK, "status", "--journal", named)
	unchanged()
}
