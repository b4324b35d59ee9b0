package faults

import (
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

func TestPowerCutsAtRandomMomentsLoseNothingConfirmed(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		c := fixture.NewCopy(b, 32*MiB, testbed.Shape{Rate: 64 * MiB}, testbed.Shape{})
		b.Poke(c.Src, 9*MiB+777, make([]byte, 5*MiB))
		var confirmed int64
		for round := range 10 {
			goal := c.In.Carried(testbed.ToClient) + b.Rand.Int64N(6*MiB)
			if round < 3 { // while the job is being made
				goal = c.In.Carried(testbed.ToClient) + 1
			}
			c.Begin("--resume", "--checkpoint=10ms")
			b.Until("the moment", func() bool { return c.In.Carried(testbed.ToClient) >= goal || !c.Process.Running() })
			time.Sleep(time.Duration(b.Rand.Int64N(int64(20 * time.Millisecond))))
			c.Process.Kill()
			c.DstServer.Restart()
			if code := c.Process.Wait(); code > 0 {
				b.Fatalf("round %d: exit code %d", round, code)
			}
			if confirmed == 0 && b.Start("status").Wait() == testbed.NoJob {
				continue
			}
			now := b.ConfirmedIsRight(c.Src, c.Dst).ConfirmedBytes
			if now < confirmed {
				b.Fatalf("round %d: confirmed bytes went back from %d to %d", round, confirmed, now)
			}
			confirmed = now
		}
		c.Begin("--resume")
		c.Finish()
	})
}

func TestResumeCopiesOnlyWhatIsNotConfirmed(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		c := fixture.Halfway(b).Crash()
		owed := c.Bytes - b.Status().ConfirmedBytes
		read, written := c.In.Carried(testbed.ToClient), c.Out.Carried(testbed.ToServer)
		c.Resume()
		read, written = c.In.Carried(testbed.ToClient)-read, c.Out.Carried(testbed.ToServer)-written
		if read >= owed+MiB || written >= owed+MiB {
			b.Errorf("%d bytes were owed, but %d were read and %d written", owed, read, written)
		}
	})
}

func TestZeroesAreWrittenWhereAnEarlierAttemptMayHaveWritten(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(8*MiB), b.Blank(8*MiB)
	link := b.Link(b.Export(dst), testbed.Shape{})
	link.HoldAfter(testbed.ToServer, 3*MiB/2)
	p := b.Start("run", "--destination-is-zero", "-C1", "--checkpoint=1h", src, link.URI)
	p.Until("a write to land", func() bool { return b.Allocated(dst) >= MiB })
	p.Kill()
	link.Cut()
	link.Release()
	// What an attempt left in a claimed range is unknown, and need not be the source's.
	for _, r := range b.Status().Inflight {
		b.Poke(src, r.Offset, make([]byte, r.Length))
	}
	b.Run(testbed.OK, "resume")
	b.Same(src, dst)
}

func TestASignalCheckpointsAndPrintsTheCommandThatGoesOn(t *testing.T) {
	t.Parallel()
	for signal, code := range map[syscall.Signal]int{syscall.SIGINT: testbed.Interrupted, syscall.SIGTERM: testbed.Terminated} {
		testbed.Case(t, signal.String(), func(b *testbed.Bed) {
			b.Journal = b.Path(" it's $here")
			c := fixture.PlainCopy(b)
			c.BeginHeld("--checkpoint=1h")
			b.Await(c.Process, "writes", func(s testbed.Status) bool { return s.WrittenBytes >= c.Bytes/4 })
			c.Process.Signal(signal)
			c.Process.Expect(code)
			c.Crash().DstServer.Restart()
			if s := b.ConfirmedIsRight(c.Src, c.Dst); s.State != "interrupted" || s.ConfirmedBytes < c.Bytes/4 {
				b.Errorf("status: %+v", s)
			}
			said := c.Process.Output()
			_, rest, found := strings.Cut(said[max(0, strings.LastIndex(said, "nbdcpy resume")):], "nbdcpy resume")
			if !found {
				b.Fatalf("no command in %q", said)
			}
			flags, _, _ := strings.Cut(rest, "\n")
			c.Process = b.Launch(b.Command("sh", "-c", `exec "$0" resume`+flags, testbed.Binary()))
			c.Finish()
		})
	}
}

func TestASecondSignalDoesNotWaitForAFlush(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.Halfway(b)
	c.Out.Freeze()
	c.In.Release()
	b.Until("the exit", func() bool {
		_ = c.Process.Cmd.Process.Signal(os.Interrupt) // it may have just ended
		return !c.Process.Running()
	})
	c.Process.Expect(testbed.Interrupted)
	c.Out.Cut()
	c.DstServer.Restart()
	b.ConfirmedIsRight(c.Src, c.Dst)
	c.Resume()
}

func TestOneSignalStopsAJobWhoseDestinationIsSilent(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.Halfway(b, "--timeout=1h")
	c.Out.Freeze()
	c.In.Release()
	c.Process.Signal(syscall.SIGTERM)
	c.Process.Expect(testbed.Terminated).Says("resume")
}
