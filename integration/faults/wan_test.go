package faults

import (
	"testing"
	"time"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/integration/internal/wan"
)

const wanCopyBytes = 4 * MiB

// acrossWAN runs test for a push and for a pull. Data is the way that the image
// travels, and finish copies it and compares the copy.
func acrossWAN(t *testing.T, test func(b *testbed.Bed, link *wan.Link, data wan.Direction, finish func())) {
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
			test(b, link, data, func() { b.CopyAndCompare(src, dst, from, to) })
		})
	}
}

func TestACopyIsRightAfterItsTCPConnectionsAreReset(t *testing.T) {
	acrossWAN(t, func(b *testbed.Bed, link *wan.Link, data wan.Direction, finish func()) {
		link.After(data, wanCopyBytes/2, link.Reset)
		finish()
		if s := b.Status(); s.Source.Reconnects+s.Destination.Reconnects == 0 {
			b.Errorf("status: %+v", s)
		}
	})
}

func TestACopyIsRightAfterABlackout(t *testing.T) {
	acrossWAN(t, func(b *testbed.Bed, link *wan.Link, data wan.Direction, finish func()) {
		link.After(data, wanCopyBytes/2, func() { link.Blackout(500 * time.Millisecond) })
		finish()
		if traffic := link.Traffic(data); traffic.LostBytes == 0 {
			b.Errorf("nothing was lost: %+v", traffic)
		}
	})
}
