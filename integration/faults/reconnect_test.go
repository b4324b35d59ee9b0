package faults

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

// The first few hundred bytes each way hold the handshake, and the headers of
// the first requests and replies. Between those cuts come longer connections,
// which end inside a payload.
func TestAResetAtAnyKindOfByteIsSurvived(t *testing.T) {
	t.Parallel()
	const cuts = 24
	for _, name := range fixture.SideNames {
		for way, reach := range map[testbed.Direction]int64{testbed.ToServer: 192, testbed.ToClient: 360} {
			t.Run(fmt.Sprint(name, " direction ", way), func(t *testing.T) {
				testbed.Engines(t, func(b *testbed.Bed) {
					step := reach / cuts
					phase := b.Rand.Int64N(step)
					payload := map[string]testbed.Direction{"source": testbed.ToClient, "destination": testbed.ToServer}[name]
					shapes := map[string]testbed.Shape{name: {Fuse: func(n int) (testbed.Direction, int64) {
						switch {
						case n >= 2*cuts:
							return way, -1
						case n%2 == 0:
							return payload, 3*MiB/2 + int64(n)
						}
						return way, int64(n/2)*step + phase
					}}}
					c := fixture.NewCopy(b, 2*cuts*MiB, shapes["source"], shapes["destination"])
					c.Begin("-C1", "--checkpoint=1ms")
					c.Finish()
					if n := c.Side(name).Link.Connections(); n <= 2*cuts {
						b.Errorf("only %d connections were made", n)
					}
				})
			})
		}
	}
}

func TestEachSideReconnectsOnItsOwn(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		c := fixture.Halfway(b)
		c.In.Cut()
		c.Finish()
		if s := b.Status(); s.Source.Reconnects == 0 || s.Destination.Reconnects != 0 {
			b.Errorf("status: %+v", s)
		}
	})
}

func TestWritesThatARestartedDestinationLostAreDoneAgain(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		c := fixture.PlainCopy(b)
		c.BeginHeld("--checkpoint=1h")
		b.Await(c.Process, "writes", func(s testbed.Status) bool { return s.WrittenBytes >= c.Bytes/4 })
		c.DstServer.Restart()
		c.Finish()
		if s := b.Status(); s.ReplayedBytes == 0 || s.Destination.Reconnects == 0 {
			b.Errorf("status: %+v", s)
		}
	})
}

func TestServersMayComeBackWithOtherCapabilities(t *testing.T) {
	t.Parallel()
	for name, args := range map[string][]string{
		"coarse blocks": testbed.BlockPolicy(64*KiB, 128*KiB),
		"bare":          {"--no-sr", "--filter=nozero", "--filter=fua", "--filter=multi-conn", "multi-conn-mode=disable"},
		"no OPT_GO":     {"--mask-handshake=0"},
	} {
		t.Run(name, func(t *testing.T) {
			testbed.Engines(t, func(b *testbed.Bed) {
				c := fixture.PlainCopy(b)
				for at := int64(0); at < c.Bytes; at += MiB {
					b.Poke(c.Src, at+12*KiB, make([]byte, 100*KiB))
				}
				c.Hold()
				c.DstServer.Restart(testbed.FileArgs(c.Dst, args...)...)
				c.SrcServer.Restart(testbed.FileArgs(c.Src, args...)...)
				c.Finish()
			})
		})
	}
}

func TestESHUTDOWNMeansReconnectNotFailure(t *testing.T) {
	t.Parallel()
	for _, name := range fixture.SideNames {
		testbed.Case(t, name, func(b *testbed.Bed) {
			c, trigger := fixture.PlainCopy(b), b.Path(".trigger")
			side := c.Side(name)
			side.Server.Restart(testbed.FileArgs(side.Image, "--filter=error", "error=ESHUTDOWN", "error-rate=1", "error-file="+trigger)...)
			c.Hold("-C1", "-R2", "--retries=0")
			b.Must(os.WriteFile(trigger, nil, 0o600))
			c.In.Release()
			c.Process.Until("new connections", func() bool { return side.Link.Connections() >= 4 })
			b.Must(os.Remove(trigger))
			c.Finish()
		})
	}
}

func TestAnOutageShowsInStatusAndIsWaitedOut(t *testing.T) {
	t.Parallel()
	for _, name := range fixture.SideNames {
		testbed.Case(t, name, func(b *testbed.Bed) {
			c := fixture.Halfway(b, "--retries=1", "-C1") // so that each refusal is one attempt
			link, began := c.Side(name).Link, time.Now()
			link.Down()
			c.In.Release()
			b.Await(c.Process, "reconnecting", func(s testbed.Status) bool { return s.State == "reconnecting" })
			c.Process.Until("many attempts", func() bool { return link.Refusals() >= 7 })
			if took := time.Since(began); took < 200*time.Millisecond {
				b.Errorf("seven attempts in %v is no backoff", took)
			}
			b.AwaitSaying(c.Process, "status", "waiting for the "+name+`: .+, for \d+`)
			link.Up()
			c.Finish()
		})
	}
}

func TestResumeWaitsForAServerThatIsNotBackYet(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.Halfway(b).Crash()
	c.Out.Down()
	c.Process = b.Start("resume")
	c.Process.Until("attempts", func() bool { return c.Out.Refusals() >= 3 })
	c.Out.Up()
	c.Finish()
}

func TestTheNameIsResolvedAnewForEachConnection(t *testing.T) {
	b := testbed.Parallel(t)
	if b.Command("unshare", "-rm", "true").Run() != nil {
		t.Skip("a hosts file of its own needs a user namespace")
	}
	c, hosts := fixture.PlainCopy(b), b.File(".hosts", "127.0.0.1 disk.test\n")
	_, port, _ := strings.Cut(strings.TrimPrefix(c.In.URI, "nbd://"), ":")
	c.In.HoldAfter(testbed.ToClient, c.Bytes/2)
	c.Process = b.Launch(b.Command("unshare", "-rm", "sh", "-c", `mount --bind "$0" /etc/hosts && exec "$@"`,
		hosts, testbed.Binary(), "run", fixture.FewBlocks, "nbd://disk.test:"+port, c.Out.URI))
	c.AwaitWrites()

	b.Launch(b.Command("nbdkit", "-f", "-r", "-t", "1", "-i", "127.0.0.2", "-p", port, "file", c.Src))
	b.Poke(hosts, 0, []byte("127.0.0.2"))
	c.In.Down()
	c.Finish()
}

func TestGiveUpAfterEndsAnOutageAndResumeGoesOn(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.Halfway(b).Crash()
	c.Out.Down()
	b.Run(testbed.Unfinished, "resume", "--give-up-after=500ms").Says("destination", "nbdcpy resume")
	if s := b.Status(); s.State != "failed" || s.Error == "" {
		t.Errorf("status: %+v", s)
	}
	c.Out.Up()
	c.Resume("--give-up-after=1h")
}

func TestAServerThatStillCountsTheOldConnectionIsTriedAgain(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.PlainCopy(b)
	c.SrcServer.Restart(testbed.FileArgs(c.Src, "--filter=limit", "limit=1")...)
	c.In.FreezeAfter(testbed.ToClient, c.Bytes/2)
	c.Begin("--timeout=1s", "-C1", "--checkpoint=20ms")
	c.Process.Until("the link to freeze", func() bool { return c.In.Carried(testbed.ToClient) >= c.Bytes/2 })
	before := c.In.Connections()
	c.Process.Until("refused attempts", func() bool { return c.In.Connections() >= before+3 })
	c.In.Cut()
	c.Finish()
}

func TestConnectionsThatAMiddleboxClosesWhileIdleAreReopened(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		c := fixture.NewCopy(b, 16*MiB, testbed.Shape{}, testbed.Shape{IdleLimit: 400 * time.Millisecond})
		c.BeginHeld("-C1", "--checkpoint=20ms")
		c.AwaitWrites()
		before := c.Out.Connections()
		c.Process.Until("idle connections to be closed", func() bool { return c.Out.Connections() >= before+2 })
		c.Finish()
	})
}

func TestLinksThatLastUnderASecondStillMakeProgress(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		shape := testbed.Shape{RoundTrip: 10 * time.Millisecond, Rate: 48 * MiB}
		c := fixture.NewCopy(b, 128*MiB, shape, shape)
		// A busy machine looks like a long link, so the window is capped here. The
		// benchmark has the same bound with the defaults.
		c.Begin("--queue-size=8M")
		// A life is what the links carry in 0.7 s, so a busy machine does not shorten it.
		life := shape.Rate * 7 / 10
		next := life
		b.Until("the end", func() bool {
			if sent := c.Out.Carried(testbed.ToServer); sent >= next {
				c.In.Cut()
				c.Out.Cut()
				next = sent + life
			}
			return !c.Process.Running()
		})
		c.Finish()
		if sent := float64(c.Out.Carried(testbed.ToServer)) / float64(c.Bytes); sent > 1.5 {
			b.Errorf("sent %.2f times the image", sent)
		}
		if s := b.Status(); s.Source.Reconnects < 2 || s.Destination.Reconnects < 2 {
			b.Errorf("status: %+v", s)
		}
	})
}
