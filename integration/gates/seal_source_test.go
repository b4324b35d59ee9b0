package gates

import (
	"syscall"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

var sourceFiles = []testbed.DiskKind{testbed.LocalFile, testbed.FarFile, testbed.LocalImage}

func TestACheckOfACompleteJobDoesNotHideAChangedSource(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{"--blkhash", "--verify"} {
		onEach(t, flag, sourceFiles, func(s *testbed.Site, kind testbed.DiskKind) {
			src, dst, content := finishedCopy(s, kind, testbed.LocalFile)
			spoil(src, content)
			s.Run(testbed.Differs, "run", testbed.Between(src, dst, "--resume", flag)...)
			dst.Holds(content)
		})
	}
}

// heldInVerify starts run --verify, which has copied all and is held while it reads the copy back.
func heldInVerify(s *testbed.Site, src *testbed.Disk) (*testbed.Process, *testbed.Link) {
	s.Helper()
	out := s.Link(s.Export(s.Blank(diskBytes)), testbed.Shape{})
	// Answers to writes, and witnesses, come to far less than this.
	out.HoldAfter(testbed.ToClient, diskBytes/2)
	p := s.Start("run", append(src.AsSource(), out.URI, "--verify")...)
	p.Until("the copy to be read back", func() bool { return out.Carried(testbed.ToClient) >= diskBytes/2 })
	return p, out
}

func TestASourceThatChangesDuringTheVerificationIsNoSuccess(t *testing.T) {
	t.Parallel()
	onEach(t, "is written", sourceFiles, func(s *testbed.Site, kind testbed.DiskKind) {
		content := s.Noise(diskBytes)
		src := s.Disk(kind, content)
		p, out := heldInVerify(s, src)
		spoil(src, content)
		out.Release()
		p.Expect(testbed.Differs)
	})
}

func TestAnInterruptedVerificationDoesNotHideAChangedSource(t *testing.T) {
	t.Parallel()
	onEach(t, "is written", sourceFiles, func(s *testbed.Site, kind testbed.DiskKind) {
		content := s.Noise(diskBytes)
		src := s.Disk(kind, content)
		p, out := heldInVerify(s, src)
		p.Signal(syscall.SIGTERM)
		p.Expect(testbed.Terminated)
		out.Release()
		spoil(src, content)
		s.Run(testbed.Differs, "resume")
	})
}

func TestACompleteJobSamplesASourceThatIsAnExport(t *testing.T) {
	b := testbed.Parallel(t)
	src, _, _ := finishedCopy(testbed.NewSite(b), testbed.StockExport, testbed.LocalFile)
	b.Poke(src.Path, 0, b.Noise(diskBytes))
	b.Run(testbed.Differs, "resume").Says("nbdcpy sync")
	src.Server.Kill()
	b.Run(testbed.OK, "resume").Says("cannot tell")
}
