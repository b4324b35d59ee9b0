package remote

import (
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestOnlyChangedPagesCrossToOrFromAFarEnd(t *testing.T) {
	t.Parallel()
	for name, hosts := range map[string][2]string{"push": {"", "far:"}, "pull": {"far:", ""}, "between two": {"far:", "far:"}} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			farHost(b)
			src := b.Dense(6*MiB + 5)
			dst := b.Clone(src)
			// The first pass adopts the copy, and the second goes by the journal.
			for pass, disks := range [][]string{{hosts[0] + src, hosts[1] + dst}, nil} {
				for _, at := range []int64{9, 2*MiB + 500*KiB, 6*MiB + 2} {
					b.Spoil(src, at+int64(pass))
				}
				// The second reads a whole block to make sure of the disk.
				if n := wireBytes(b, b.Run(testbed.OK, "sync", append([]string{"--json"}, disks...)...)); n > int64(pass)*MiB+MiB/4 {
					b.Errorf("three changed pages moved %d bytes", n)
				}
				if b.Same(src, dst); b.Status().WrittenBytes != 8*KiB+5 {
					b.Errorf("%d bytes were written", b.Status().WrittenBytes)
				}
			}
			b.Run(testbed.OK, "verify")
			b.Exec("verify", hosts[0]+src, hosts[1]+dst).Expect(testbed.OK)
		})
	}
}

func TestAnAdoptedCopyBetweenTwoFarEndsIsToldFromAnother(t *testing.T) {
	b := testbed.Parallel(t)
	farHost(b)
	src := b.Dense(4 * MiB)
	b.Run(testbed.OK, "sync", "far:"+src, "far:"+b.Clone(src))
	b.Run(testbed.Differs, "sync", "--destination", "far:"+b.Dense(4*MiB)).Says("not this job's disk")
}
