package integration

import (
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"nbdcpy/integration/internal/testbed"
)

func TestPowerCutsAtRandomMomentsLoseNothingConfirmed(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		c := newLinkedCopy(b, 32*MiB, testbed.Shape{Rate: 64 * MiB}, testbed.Shape{})
		b.Poke(c.src, 9*MiB+777, make([]byte, 5*MiB))
		var confirmed int64
		for round := range 10 {
			goal := c.in.Carried(testbed.ToClient) + b.Rand.Int64N(6*MiB)
			if round < 3 { // while the job is being made
				goal = c.in.Carried(testbed.ToClient) + 1
			}
			c.start("--resume", "--checkpoint=10ms")
			b.Until("the moment", func() bool { return c.in.Carried(testbed.ToClient) >= goal || !c.process.Running() })
			time.Sleep(time.Duration(b.Rand.Int64N(int64(20 * time.Millisecond))))
			c.process.Kill()
			c.destination.Restart()
			if code := c.process.Wait(); code > 0 {
				b.Fatalf("round %d: exit code %d", round, code)
			}
			if confirmed == 0 && b.Start("status").Wait() == testbed.NoJob {
				continue
			}
			now := confirmedIsRight(b, c.src, c.dst).ConfirmedBytes
			if now < confirmed {
				b.Fatalf("round %d: confirmed bytes went back from %d to %d", round, confirmed, now)
			}
			confirmed = now
		}
		c.start("--resume")
		c.finish()
	})
}

func TestResumeCopiesOnlyWhatIsNotConfirmed(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		c := halfway(b).crash()
		owed := c.size - b.Status().ConfirmedBytes
		read, written := c.in.Carried(testbed.ToClient), c.out.Carried(testbed.ToServer)
		c.resume()
		read, written = c.in.Carried(testbed.ToClient)-read, c.out.Carried(testbed.ToServer)-written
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
			c := plainCopy(b)
			c.in.HoldAfter(testbed.ToClient, c.size/2)
			c.start("--checkpoint=1h")
			b.Await(c.process, "writes", func(s testbed.Status) bool { return s.WrittenBytes >= c.size/4 })
			c.process.Signal(signal)
			c.process.Expect(code)
			c.crash().destination.Restart()
			if s := confirmedIsRight(b, c.src, c.dst); s.State != "interrupted" || s.ConfirmedBytes < c.size/4 {
				b.Errorf("status: %+v", s)
			}
			said := c.process.Output()
			_, rest, found := strings.Cut(said[max(0, strings.LastIndex(said, "nbdcpy resume")):], "nbdcpy resume")
			if !found {
				b.Fatalf("no command in %q", said)
			}
			flags, _, _ := strings.Cut(rest, "\n")
			c.process = b.Launch(b.Command("sh", "-c", `exec "$0" resume`+flags, testbed.Binary()))
			c.finish()
		})
	}
}

func TestASecondSignalDoesNotWaitForAFlush(t *testing.T) {
	b := testbed.Parallel(t)
	c := halfway(b)
	c.out.Freeze()
	c.in.Release()
	b.Until("the exit", func() bool {
		_ = c.process.Cmd.Process.Signal(os.Interrupt) // it may have just ended
		return !c.process.Running()
	})
	c.process.Expect(testbed.Interrupted)
	c.out.Cut()
	c.destination.Restart()
	confirmedIsRight(b, c.src, c.dst)
	c.resume()
}

func TestOneSignalStopsAJobWhoseDestinationIsSilent(t *testing.T) {
	b := testbed.Parallel(t)
	c := halfway(b, "--timeout=1h")
	c.out.Freeze()
	c.in.Release()
	c.process.Signal(syscall.SIGTERM)
	c.process.Expect(testbed.Terminated).Says("resume")
}
