// Package gates tests the three places where a job is checked: when a connection or a helper
// is admitted, before a pass begins, and at the seal that precedes exit 0.
package gates

import (
	"slices"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

const (
	KiB = testbed.KiB
	MiB = testbed.MiB

	diskBytes = 8 * MiB
	// unsampled is far from the start of its block, in the half that a held copy has not reached.
	unsampled = 7*MiB + 300*KiB + 77
)

func TestMain(m *testing.M) { testbed.Main(m) }

// onEach runs a parallel subtest for each kind of disk.
func onEach(t *testing.T, name string, kinds []testbed.DiskKind, test func(*testbed.Site, testbed.DiskKind)) {
	for _, kind := range kinds {
		testbed.Case(t, kind.Name+" "+name, func(b *testbed.Bed) { test(testbed.NewSite(b), kind) })
	}
}

// heldCopy copies content to a disk, and is held with part of the first half confirmed.
func heldCopy(s *testbed.Site, content []byte, dst *testbed.Disk) *fixture.Copy {
	s.Helper()
	args := dst.AsDestination()
	return fixture.HeldRun(s.Bed, s.File(".img", string(content)), dst.Endpoint, args[:len(args)-1]...)
}

// finishedCopy returns the disks of a complete job, and what both hold.
func finishedCopy(s *testbed.Site, from, to testbed.DiskKind) (src, dst *testbed.Disk, content []byte) {
	s.Helper()
	content = s.Noise(diskBytes)
	src, dst = s.Disk(from, content), s.Disk(to, make([]byte, diskBytes))
	s.Run(testbed.OK, "run", testbed.Between(src, dst)...)
	return src, dst, content
}

// nearly returns content with one byte changed, which sampling is unlikely to find.
func nearly(content []byte) []byte {
	other := slices.Clone(content)
	other[unsampled] ^= 1
	return other
}

// spoil makes a disk that holds content hold nearly that, and returns what it holds now.
func spoil(d *testbed.Disk, content []byte) []byte {
	other := nearly(content)
	d.Write(unsampled, other[unsampled:][:1])
	return other
}
