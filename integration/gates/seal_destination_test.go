package gates

import (
	"os"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestACopyWhoseDestinationIsLostOnTheWayIsNoSuccess(t *testing.T) {
	t.Parallel()
	kinds := []testbed.DiskKind{testbed.LocalFile, testbed.FarFile, testbed.LocalImage, testbed.FarImage, testbed.CommandFile}
	for name, lose := range map[string]func(s *testbed.Site, path string) error{
		"deleted":      func(_ *testbed.Site, path string) error { return os.Remove(path) },
		"renamed over": func(s *testbed.Site, path string) error { return os.Rename(s.Clone(path), path) },
		// The writes that follow give the file its size back, but not what was confirmed.
		"truncated": func(_ *testbed.Site, path string) error { return os.Truncate(path, 0) },
	} {
		onEach(t, name, kinds, func(s *testbed.Site, kind testbed.DiskKind) {
			dst := s.Disk(kind, make([]byte, diskBytes))
			c := heldCopy(s, s.Noise(diskBytes), dst)
			s.Must(lose(s, dst.Path))
			c.In.Release()
			c.Process.Expect(testbed.Differs)
			if p := s.Start("status", "--wait"); p.Wait() == testbed.OK {
				s.Errorf("status --wait takes the job for a success:\n%s", p.Output())
			}
		})
	}
}

func TestACompleteJobLooksAtItsFarDestination(t *testing.T) {
	t.Parallel()
	// Each returns what the disk then holds, or nil if it is gone.
	for name, change := range map[string]func(s *testbed.Site, dst *testbed.Disk, content []byte) []byte{
		"deleted": func(s *testbed.Site, dst *testbed.Disk, _ []byte) []byte {
			s.Must(os.Remove(dst.Path))
			return nil
		},
		"replaced": func(_ *testbed.Site, dst *testbed.Disk, content []byte) []byte {
			dst.Replace(nearly(content))
			return nearly(content)
		},
		"written": func(_ *testbed.Site, dst *testbed.Disk, content []byte) []byte { return spoil(dst, content) },
	} {
		onEach(t, name, []testbed.DiskKind{testbed.FarFile, testbed.FarImage}, func(s *testbed.Site, kind testbed.DiskKind) {
			_, dst, content := finishedCopy(s, testbed.LocalFile, kind)
			left := change(s, dst, content)
			s.Run(testbed.Differs, "resume")
			if left != nil {
				dst.Holds(left)
			} else if testbed.Exists(dst.Path) {
				s.Errorf("resume has made the destination anew")
			}
		})
	}
}

func TestACompleteJobWarnsOfADestinationThatItCannotReach(t *testing.T) {
	t.Parallel()
	onEach(t, "is down", []testbed.DiskKind{testbed.FarFile, testbed.StockExport}, func(s *testbed.Site, kind testbed.DiskKind) {
		_, dst, content := finishedCopy(s, testbed.LocalFile, kind)
		if dst.Server != nil {
			dst.Server.Kill()
		} else {
			s.Far().Kill()
		}
		s.Run(testbed.OK, "resume").Says("warning", "complete")
		dst.Holds(content)
	})
}
