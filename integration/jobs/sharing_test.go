package jobs

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

// keepsTo starts a copy under a limit, and lifts that once it has held. A busy machine can only make a copy slower,
// so the bound is on one side. carried counts the bytes on the wire.
func keepsTo(b *testbed.Bed, limit, slack int64, carried func() int64, args ...string) {
	b.Helper()
	began := time.Now()
	p := b.Start("run", append([]string{"--bwlimit", fmt.Sprint(limit / KiB)}, args...)...)
	p.Until("some bytes to pass", func() bool { return carried() > slack+limit/2 })
	if got, took := carried(), time.Since(began); float64(got) > float64(slack)+1.1*float64(limit)*took.Seconds() {
		b.Errorf("%d bytes passed in %v", got, took)
	}
	b.AwaitSaying(p, "status", `Link +at most 256 KiB/s`)
	b.Run(testbed.OK, "throttle", "--bwlimit", "off").Says("no limit")
	p.Expect(testbed.OK)
}

func TestALimitHoldsOnTheWireUntilItIsLifted(t *testing.T) {
	t.Parallel()
	const limit, size = 256 * KiB, 16 * MiB
	testbed.Case(t, "to a server", func(b *testbed.Bed) {
		src, dst := b.Dense(size), b.Blank(size)
		link := b.Link(b.Export(dst), testbed.Shape{})
		keepsTo(b, limit, limit, func() int64 { return link.Carried(testbed.ToServer) }, src, link.URI)
		b.Same(src, dst)
	})
	testbed.Case(t, "from a server", func(b *testbed.Bed) {
		src, dst := b.Dense(size), b.Path(".img")
		link := b.Link(b.Source(src), testbed.Shape{})
		keepsTo(b, limit, limit, func() int64 { return link.Carried(testbed.ToClient) }, link.URI, dst)
		b.Same(src, dst)
	})
	for _, direct := range []string{"auto", "never"} {
		for _, way := range []string{"to", "from"} {
			testbed.Case(t, way+" a far end, direct "+direct, func(b *testbed.Bed) {
				b.Setenv("NBDCPY_SSH", b.SSHD("127.0.0.1").Client())
				src, dst := b.Dense(size), b.Path(".img")
				ends := map[string][]string{"to": {src, "far:" + dst}, "from": {"far:" + src, dst}}[way]
				keepsTo(b, limit, limit, func() int64 {
					s, _ := b.TryStatus()
					return s.Source.WireBytes + s.Destination.WireBytes
				}, "--direct", direct, ends[0], ends[1])
				b.Same(src, dst)
			})
		}
	}
	testbed.Case(t, "from a URL", func(b *testbed.Bed) {
		src, dst := b.Dense(size), b.Path(".img")
		var asked atomic.Int64
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			var first, last int64
			if _, err := fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last); err == nil {
				asked.Add(last - first + 1)
			}
			http.ServeFile(w, r, src)
		}))
		defer server.Close()
		b.Setenv("no_proxy", "127.0.0.1")
		keepsTo(b, limit, 2*limit, asked.Load, server.URL+"/disk", dst)
		b.Same(src, dst)
	})
}

func TestALimitDoesNotCountTheDisksBytesThatStayOffTheWire(t *testing.T) {
	b := testbed.Parallel(t)
	b.Setenv("NBDCPY_SSH", b.SSHD("127.0.0.1").Client())
	src, dst := b.Dense(32*MiB), b.Path(".img")
	source := b.Source(src).URI
	b.Run(testbed.OK, "run", source, "far:"+dst)
	b.Poke(src, 5*MiB, []byte("changed"))
	// The whole disk would take half an hour.
	b.Run(testbed.OK, "sync", "--bwlimit", "16")
	b.Same(src, dst)
}

func running(s testbed.Status) bool { return s.State == "running" }

func TestATimetableIsShownRememberedAndChanged(t *testing.T) {
	b := testbed.Parallel(t)
	b.Setenv("TZ", "Asia/Kolkata")
	now := time.Now().In(time.FixedZone("", 330*60))
	since, until := now.Add(-time.Hour).Format("15:04"), now.Add(2*time.Hour).Format("15:04")
	shown := `Link +at most 64 KiB/s until (\w+ )?` + until + `, then no limit, yielding`
	c := fixture.PlainCopy(b)
	b.Run(testbed.Refused, "run", "--bwlimit", "08:00,1M 25:00,1M", c.In.URI, c.Out.URI).Says("25:00,1M")
	c.Begin("--bwlimit", since+",64 "+until+",off", "--yield")
	b.Await(c.Process, "the copy to begin", running)
	b.AwaitSaying(c.Process, "status", shown)
	b.Run(testbed.OK, "status", "--json").Says(`"bwlimit": ?65536`, `"bwlimit_next": ?\{`, `"yield": ?true`)
	b.AwaitSaying(c.Process, "status", `Limited by +--bwlimit`)
	b.Run(testbed.Refused, "throttle").Says("--bwlimit")
	b.Run(testbed.OK, "throttle", "--yield=false", "--bwlimit", "32").Says(`at most 32 KiB/s\.`)
	b.Run(testbed.OK, "stop")

	c.Process = b.Start("resume")
	b.Await(c.Process, "the copy to begin", running)
	b.AwaitSaying(c.Process, "status", shown)
	b.Run(testbed.OK, "throttle", "--bwlimit", "off", "--yield=false")
	c.Finish()
}

func TestSharingFlagsSayWhenThereIsNoLink(t *testing.T) {
	b := testbed.Parallel(t)
	p := b.Start("run", "--bwlimit", "1M", "--yield", "--rate", "16K", b.Dense(8*MiB), b.Path(".img"))
	b.Await(p, "the copy to begin", running)
	b.Run(testbed.Refused, "throttle", "--bwlimit", "2M").Says("no effect")
	b.Run(testbed.OK, "throttle", "0")
	p.Expect(testbed.OK).Says("--bwlimit has no effect", "--yield has no effect")
}
