package gates

import (
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestNoPartOfAFileThatQEMUHasOpenIsWritten(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{"--shard=1/2", "--destination-offset=1M"} {
		onEach(t, flag, []testbed.DiskKind{testbed.LocalFile, testbed.FarFile}, func(s *testbed.Site, kind testbed.DiskKind) {
			content := s.Noise(diskBytes)
			dst := s.Disk(kind, content)
			s.QemuNBD(dst.Path, "raw", "-t")
			s.Run(testbed.Busy, "run", flag, s.Dense(diskBytes/2), dst.Endpoint)
			dst.Holds(content)
		})
	}
}

func TestAFileHasOneJobAtATimeHoweverEachOpensIt(t *testing.T) {
	t.Parallel()
	kinds := []testbed.DiskKind{testbed.LocalFile, testbed.LocalImage, testbed.CommandFile}
	for _, first := range kinds {
		onEach(t, "after "+first.Name, kinds, func(s *testbed.Site, second testbed.DiskKind) {
			image := s.Disk(testbed.LocalImage, s.Noise(diskBytes))
			as := func(kind testbed.DiskKind) *testbed.Disk {
				d := *image
				d.DiskKind = kind
				d.Endpoint = kind.Reach(&d)
				return &d
			}
			// The first job writes what is there already, so the file stays an image that the second could open.
			dst := as(first)
			content := dst.Content()
			c := heldCopy(s, content, dst)
			s.OtherJob().Run(testbed.Busy, "run", append([]string{s.Dense(MiB)}, as(second).AsDestination()...)...)
			c.In.Release()
			c.Process.Expect(testbed.OK)
			dst.Holds(content)
		})
	}
}
