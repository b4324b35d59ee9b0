package faults

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/scripted"
	"nbdcpy/integration/internal/testbed"
)

func TestSilentLinksAreReplaced(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		c := fixture.PlainCopy(b)
		c.In.FreezeAfter(testbed.ToClient, c.Bytes/2)
		c.Out.FreezeAfter(testbed.ToServer, c.Bytes/4)
		c.Begin("--timeout=1s")
		c.Finish()
		if s := b.Status(); s.Source.Reconnects == 0 || s.Destination.Reconnects == 0 {
			b.Errorf("status: %+v", s)
		}
	})
}

func TestAHandshakeThatGoesSilentIsAbandoned(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.PlainCopy(b)
	c.BeginHeld("--timeout=1s", "-C1")
	c.AwaitWrites()
	before := c.Out.Connections()
	c.Out.HoldAfter(testbed.ToClient, 0)
	c.Out.Cut()
	c.In.Release()
	c.Process.Until("a second attempt", func() bool { return c.Out.Connections() >= before+2 })
	c.Out.Release()
	c.Finish()
}

func TestIdleTCPConnectionsHaveKeepalive(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		c := fixture.Halfway(b)
		port, err := strconv.Atoi(c.Out.URI[strings.LastIndex(c.Out.URI, ":")+1:])
		b.Must(err)
		// The columns: remote address, established, queues, and timer 2, which is keepalive.
		armed := regexp.MustCompile(fmt.Sprintf(`:%04X 01 \S+ 02:`, port))
		c.Process.Until("a keepalive timer", func() bool {
			table, err := os.ReadFile("/proc/net/tcp")
			b.Must(err)
			return armed.Match(table)
		})
	})
}

// In each case a block takes 8 s. The timeout is shorter than that, and longer than a busy machine stalls.
func TestSlowIsNotDead(t *testing.T) {
	t.Parallel()
	slow := testbed.Shape{Rate: 128 * KiB}
	for name, c := range map[string]struct {
		in, out testbed.Shape
		size    int64
		rate    string
	}{
		"slow source":      {in: slow, size: MiB, rate: "0"},
		"slow destination": {out: slow, size: MiB, rate: "0"},
		"own throttle":     {size: MiB + 4*KiB, rate: "128K"},
	} {
		t.Run(name, func(t *testing.T) {
			testbed.Engines(t, func(b *testbed.Bed) {
				job := fixture.NewCopy(b, c.size, c.in, c.out)
				job.Begin("--timeout=6s", "-C1", "--rate", c.rate) // another connection would answer pings
				job.Finish()
				if s := b.Status(); s.Source.Reconnects+s.Destination.Reconnects != 0 {
					b.Errorf("status: %+v", s)
				}
			})
		})
	}
}

func TestRequestsThatAreHonestlySlowerThanTheTimeoutComplete(t *testing.T) {
	t.Parallel()
	slowFlush := fixture.ViaScript(scripted.Config{Flags: scripted.CanFlush, Script: func(r *scripted.Request) bool {
		if r.Command == scripted.Flush {
			time.Sleep(700 * time.Millisecond)
		}
		return false
	}})
	for name, c := range map[string]struct{ source, destination fixture.Exporter }{
		"flush":   {fixture.ViaFile, slowFlush},
		"zero":    {fixture.ViaFile, fixture.ViaNbdkit("--filter=delay", "delay-zero=700ms")},
		"extents": {fixture.ViaNbdkit("--filter=delay", "delay-extents=700ms"), fixture.ViaNbdkit()},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			src, dst := b.Blank(4*MiB), b.Dense(4*MiB)
			b.Poke(src, 0, b.Noise(MiB))
			b.CopyAndCompare(src, dst, "--timeout=300ms", c.source(b, src), c.destination(b, dst))
		})
	}
}

func TestAServerThatIsSlowAtAnyZeroIsNotAskedForLess(t *testing.T) {
	b := testbed.Parallel(t)
	// With requests of a block this would take hours.
	server := b.Nbdkit("-t", "32", "--filter=delay", "--filter=noextents", "null", "32G", "delay-zero=3")
	b.Run(testbed.OK, "run", "--timeout=1s", b.Blank(32<<30), server.URI)
	if s := b.Status(); s.ZeroedBytes < 32<<30 { // a stall may have some sent twice
		b.Errorf("status: %+v", s)
	}
}
