package gates

import (
	"os"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

// expectStoppedAfterOutage lets something happen while a held copy is suspended and its helpers
// are dead. The copy must then exit 65, and leave the disk as it found it.
func expectStoppedAfterOutage(s *testbed.Site, c *fixture.Copy, dst *testbed.Disk, meanwhile func()) {
	s.Helper()
	c.Process.Suspend()
	s.KillHelpers(c.Process)
	meanwhile()
	found := dst.Content()
	c.In.Release()
	c.Process.Continue()
	c.Process.Expect(testbed.Differs)
	dst.Holds(found)
}

func TestAJobThatReturnsFromAnOutageSparesWhatCameAfterIt(t *testing.T) {
	t.Parallel()
	// Each leaves the part that the old job has confirmed as it was.
	for name, later := range map[string]func(b *testbed.Bed, content []byte, dst *testbed.Disk){
		"a newer job": func(b *testbed.Bed, content []byte, dst *testbed.Disk) {
			b.Run(testbed.OK, "run", append([]string{b.File(".img", string(nearly(content)))}, dst.AsDestination()...)...)
		},
		"a guest": func(b *testbed.Bed, content []byte, dst *testbed.Disk) {
			serveAGuest(b, content, dst.AsDestination()...)
		},
	} {
		for _, state := range []string{"the same", "another"} {
			onEach(t, "after "+name+" with "+state+" state folder", []testbed.DiskKind{testbed.FarFile, testbed.FarImage},
				func(s *testbed.Site, kind testbed.DiskKind) {
					content, dst := s.Noise(diskBytes), s.Disk(kind, make([]byte, diskBytes))
					other := s.OtherJob()
					if state == "another" {
						other.Setenv("XDG_STATE_HOME", s.Path(".state"))
					}
					expectStoppedAfterOutage(s, heldCopy(s, content, dst), dst, func() {
						later(other, content, dst)
						dst.Holds(nearly(content))
					})
				})
		}
	}
}

func TestAFileThatWasReplacedWhileItsHelperWasDeadIsNotAdmitted(t *testing.T) {
	t.Parallel()
	kinds := []testbed.DiskKind{testbed.FarFile, testbed.LocalImage, testbed.FarImage, testbed.CommandFile}
	onEach(t, "by its own copy", kinds, func(s *testbed.Site, kind testbed.DiskKind) {
		dst := s.Disk(kind, make([]byte, diskBytes))
		expectStoppedAfterOutage(s, heldCopy(s, s.Noise(diskBytes), dst), dst, func() {
			s.Must(os.Rename(s.Clone(dst.Path), dst.Path))
		})
	})
}
