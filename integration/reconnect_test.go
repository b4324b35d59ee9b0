package integration

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"nbdcpy/integration/internal/testbed"
)

// The first few hundred bytes each way hold the handshake, and the headers of
// the first requests and replies. Between those cuts come longer connections,
// which end inside a payload.
func TestAResetAtAnyKindOfByteIsSurvived(t *testing.T) {
	t.Parallel()
	const cuts = 24
	for _, name := range sideNames {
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
					c := newLinkedCopy(b, 2*cuts*MiB, shapes["source"], shapes["destination"])
					c.start("-C1", "--checkpoint=1ms")
					c.finish()
					if n := c.side(name).link.Connections(); n <= 2*cuts {
						b.Errorf("only %d connections were made", n)
					}
				})
			})
		}
	}
}

func TestEachSideReconnectsOnItsOwn(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		c := halfway(b)
		c.in.Cut()
		c.finish()
		if s := b.Status(); s.Source.Reconnects == 0 || s.Destination.Reconnects != 0 {
			b.Errorf("status: %+v", s)
		}
	})
}

func TestWritesThatARestartedDestinationLostAreDoneAgain(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		c := plainCopy(b)
		c.in.HoldAfter(testbed.ToClient, c.size*3/4)
		c.start("--checkpoint=1h")
		b.Await(c.process, "writes", func(s testbed.Status) bool { return s.WrittenBytes >= c.size/2 })
		c.destination.Restart()
		c.finish()
		if s := b.Status(); s.ReplayedBytes == 0 || s.Destination.Reconnects == 0 {
			b.Errorf("status: %+v", s)
		}
	})
}

func TestServersMayComeBackWithOtherCapabilities(t *testing.T) {
	t.Parallel()
	for name, args := range map[string][]string{
		"coarse blocks": blockPolicy(64*KiB, 128*KiB),
		"bare":          {"--no-sr", "--filter=nozero", "--filter=fua", "--filter=multi-conn", "multi-conn-mode=disable"},
		"no OPT_GO":     {"--mask-handshake=0"},
	} {
		t.Run(name, func(t *testing.T) {
			testbed.Engines(t, func(b *testbed.Bed) {
				c := plainCopy(b)
				for at := int64(0); at < c.size; at += MiB {
					b.Poke(c.src, at+12*KiB, make([]byte, 100*KiB))
				}
				c.hold()
				c.destination.Restart(testbed.FileArgs(c.dst, args...)...)
				c.source.Restart(testbed.FileArgs(c.src, args...)...)
				c.finish()
			})
		})
	}
}

func TestESHUTDOWNMeansReconnectNotFailure(t *testing.T) {
	t.Parallel()
	for _, name := range sideNames {
		testbed.Case(t, name, func(b *testbed.Bed) {
			c, trigger := plainCopy(b), b.Path(".trigger")
			side := c.side(name)
			side.server.Restart(testbed.FileArgs(side.image, "--filter=error", "error=ESHUTDOWN", "error-rate=1", "error-file="+trigger)...)
			c.hold("-C1", "-R2", "--retries=0")
			b.Must(os.WriteFile(trigger, nil, 0o600))
			c.in.Release()
			c.process.Until("new connections", func() bool { return side.link.Connections() >= 4 })
			b.Must(os.Remove(trigger))
			c.finish()
		})
	}
}

func TestAnOutageShowsInStatusAndIsWaitedOut(t *testing.T) {
	t.Parallel()
	for _, name := range sideNames {
		testbed.Case(t, name, func(b *testbed.Bed) {
			c := halfway(b, "--retries=1")
			link, began := c.side(name).link, time.Now()
			link.Down()
			c.in.Release()
			b.Await(c.process, "reconnecting", func(s testbed.Status) bool { return s.State == "reconnecting" })
			c.process.Until("many attempts", func() bool { return link.Refusals() >= 7 })
			if took := time.Since(began); took < 200*time.Millisecond {
				b.Errorf("seven attempts in %v is no backoff", took)
			}
			link.Up()
			c.finish()
		})
	}
}

func TestResumeWaitsForAServerThatIsNotBackYet(t *testing.T) {
	b := testbed.Parallel(t)
	c := halfway(b).crash()
	c.out.Down()
	c.process = b.Start("resume")
	c.process.Until("attempts", func() bool { return c.out.Refusals() >= 3 })
	c.out.Up()
	c.finish()
}

func TestTheNameIsResolvedAnewForEachConnection(t *testing.T) {
	b := testbed.Parallel(t)
	if b.Command("unshare", "-rm", "true").Run() != nil {
		t.Skip("a hosts file of its own needs a user namespace")
	}
	c, hosts := plainCopy(b), b.File(".hosts", "127.0.0.1 disk.test\n")
	_, port, _ := strings.Cut(strings.TrimPrefix(c.in.URI, "nbd://"), ":")
	c.in.HoldAfter(testbed.ToClient, c.size/2)
	c.process = b.Launch(b.Command("unshare", "-rm", "sh", "-c", `mount --bind "$0" /etc/hosts && exec "$@"`,
		hosts, testbed.Binary(), "run", "nbd://disk.test:"+port, c.out.URI))
	c.process.Until("writes", func() bool { return c.out.Carried(testbed.ToServer) > MiB })

	b.Launch(b.Command("nbdkit", "-f", "-r", "-t", "1", "-i", "127.0.0.2", "-p", port, "file", c.src))
	b.Poke(hosts, 0, []byte("127.0.0.2"))
	c.in.Down()
	c.finish()
}

func TestGiveUpAfterEndsAnOutageAndResumeGoesOn(t *testing.T) {
	b := testbed.Parallel(t)
	c := halfway(b).crash()
	c.out.Down()
	b.Run(testbed.Unfinished, "resume", "--give-up-after=500ms").Says("destination", "nbdcpy resume")
	if s := b.Status(); s.State != "failed" || s.Error == "" {
		t.Errorf("status: %+v", s)
	}
	c.out.Up()
	c.resume("--give-up-after=1h")
}

func TestAServerThatStillCountsTheOldConnectionIsTriedAgain(t *testing.T) {
	b := testbed.Parallel(t)
	c := plainCopy(b)
	c.source.Restart(testbed.FileArgs(c.src, "--filter=limit", "limit=1")...)
	c.hold("--timeout=1s", "-C1")
	c.in.Freeze()
	c.in.Release()
	before := c.in.Connections()
	c.process.Until("refused attempts", func() bool { return c.in.Connections() >= before+3 })
	c.in.Cut()
	c.finish()
}

func TestConnectionsThatAMiddleboxClosesWhileIdleAreReopened(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		c := newLinkedCopy(b, 16*MiB, testbed.Shape{}, testbed.Shape{IdleLimit: 400 * time.Millisecond}).hold("-C1")
		before := c.out.Connections()
		c.process.Until("idle connections to be closed", func() bool { return c.out.Connections() >= before+2 })
		c.finish()
	})
}

func TestLinksThatLastUnderASecondStillMakeProgress(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		shape := testbed.Shape{RoundTrip: 10 * time.Millisecond, Rate: 48 * MiB}
		c := newLinkedCopy(b, 128*MiB, shape, shape)
		// A busy machine looks like a long link, so the window is capped here. The
		// benchmark has the same bound with the defaults.
		c.start("--queue-size=8M")
		// A life is what the links carry in 0.7 s, so a busy machine does not shorten it.
		life := shape.Rate * 7 / 10
		next := life
		b.Until("the end", func() bool {
			if sent := c.out.Carried(testbed.ToServer); sent >= next {
				c.in.Cut()
				c.out.Cut()
				next = sent + life
			}
			return !c.process.Running()
		})
		c.finish()
		if sent := float64(c.out.Carried(testbed.ToServer)) / float64(c.size); sent > 1.5 {
			b.Errorf("sent %.2f times the image", sent)
		}
		if s := b.Status(); s.Source.Reconnects < 2 || s.Destination.Reconnects < 2 {
			b.Errorf("status: %+v", s)
		}
	})
}
