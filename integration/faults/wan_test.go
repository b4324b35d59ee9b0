package faults

import (
	"strings"
	"testing"
	"time"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/integration/internal/wan"
)

const wanCopyBytes = 4 * MiB

// acrossWAN runs test for a push and for a pull. Data is the way that the image
// travels, and finish copies it and compares the copy.
func acrossWAN(t *testing.T, test func(b *testbed.Bed, link *wan.Link, data wan.Direction, finish func(flags ...string))) {
	t.Parallel()
	for name, data := range map[string]wan.Direction{"push": wan.ToFar, "pull": wan.ToNear} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			link := wan.New(b, wan.Shape{BitsPerSecond: 100e6, RoundTrip: 10 * time.Millisecond})
			src, dst := b.Dense(wanCopyBytes), b.Blank(wanCopyBytes)
			from, to := src, dst
			if data == wan.ToFar {
				to = link.Export(dst).URI
			} else {
				from = link.Source(src).URI
			}
			test(b, link, data, func(flags ...string) { b.CopyAndCompare(src, dst, append(flags, from, to)...) })
		})
	}
}

func TestACopyIsRightAfterItsTCPConnectionsAreReset(t *testing.T) {
	acrossWAN(t, func(b *testbed.Bed, link *wan.Link, data wan.Direction, finish func(...string)) {
		link.After(data, wanCopyBytes/2, link.Reset)
		finish()
		if s := b.Status(); s.Source.Reconnects+s.Destination.Reconnects == 0 {
			b.Errorf("status: %+v", s)
		}
	})
}

func TestACopyIsRightAfterABlackout(t *testing.T) {
	acrossWAN(t, func(b *testbed.Bed, link *wan.Link, data wan.Direction, finish func(...string)) {
		// Its time runs from the first packet that is lost, which a stall cannot then pass over.
		link.After(data, wanCopyBytes/2, func() {
			link.Blackout(time.Hour)
			link.After(data, link.Traffic(data).OfferedBytes+1, func() { link.Blackout(500 * time.Millisecond) })
		})
		finish()
		if traffic := link.Traffic(data); traffic.LostBytes == 0 {
			b.Errorf("nothing was lost: %+v", traffic)
		}
	})
}

func TestConnectionsThatTheNetworkForgetsAreReplacedWithoutTheTimeout(t *testing.T) {
	acrossWAN(t, func(b *testbed.Bed, link *wan.Link, data wan.Direction, finish func(...string)) {
		link.After(data, wanCopyBytes/2, link.Forget)
		finish("--timeout=1h")
		b.Run(testbed.OK, "log").Says("the network has stopped delivering")
	})
}

// slowPush starts a push over a long and lossy link that would take minutes.
func slowPush(b *testbed.Bed, flags ...string) *testbed.Process {
	link := wan.New(b, wan.Shape{BitsPerSecond: 4e6, RoundTrip: 40 * time.Millisecond, Loss: 0.02})
	const size = 64 * MiB
	return b.Start("run", append(flags, b.Dense(size), link.Export(b.Blank(size)).URI)...)
}

func TestStatusShowsALinksRoundTripLossAndConnections(t *testing.T) {
	b := testbed.Parallel(t)
	p := slowPush(b)
	b.Await(p, "the link's figures", func(s testbed.Status) bool {
		return s.Destination.RoundTripSeconds >= 0.04 && s.Destination.Loss > 0 && s.Destination.Connections > 1
	})
	b.AwaitSaying(p, "status", `\d+ ms, [\d.]+% loss, \d+ connections`)
}

func TestSocketsGetTheCongestionControlThatIsAskedFor(t *testing.T) {
	b := testbed.Parallel(t)
	// Every kernel has reno, and none has it as its default.
	slowPush(b, "--congestion=reno").Until("reno", func() bool { return strings.Contains(b.Tool("ss", "-ti"), "reno") })
}

func TestAnUnknownCongestionControlIsRefused(t *testing.T) {
	b := testbed.Parallel(t)
	b.Run(testbed.Refused, "run", "--congestion=warp", b.Dense(MiB), b.Blank(MiB)).Says("tcp_available_congestion_control")
}
