package gates

import (
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

const (
	bitmap     = "since"
	guestWrite = "write -P 7 5220k 4k"
)

// changeUnderADisabledBitmap leaves a bitmap that has missed a write.
func changeUnderADisabledBitmap(b *testbed.Bed, image string) {
	b.Helper()
	b.Tool("qemu-img", "bitmap", "--add", "--disable", image, bitmap)
	b.QemuIO("qcow2", image, guestWrite)
}

// changeAndCrash leaves a bitmap that QEMU never stored, and therefore calls inconsistent.
func changeAndCrash(b *testbed.Bed, image string) {
	b.Helper()
	b.Tool("qemu-img", "bitmap", "--add", image, bitmap)
	b.Launch(b.Command("qemu-io", "-f", "qcow2", image, "-c", guestWrite, "-c", "flush", "-c", "sigraise 9")).Expect(-1)
}

func TestABitmapThatCannotBeTrustedMeansAPassOverTheWholeSource(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*testbed.Bed, string){"disabled": changeUnderADisabledBitmap, "inconsistent": changeAndCrash} {
		onEach(t, name, []testbed.DiskKind{testbed.LocalImage, testbed.FarImage}, func(s *testbed.Site, kind testbed.DiskKind) {
			src, dst, _ := finishedCopy(s, kind, testbed.LocalFile)
			change(s.Bed, src.Path)
			// The limit ends the wait of a job that takes the refusal for a lost link.
			p := s.Run(testbed.OK, "sync", "--bitmap", bitmap, "--give-up-after=15s")
			dst.Holds(src.Content())
			p.Says("warning.*bitmap")
		})
	}
}

func TestACommandThatRefusesItsInconsistentBitmapIsNotMetWithAdviceToResume(t *testing.T) {
	s := testbed.NewSite(testbed.Parallel(t))
	src, dst := s.Disk(testbed.LocalImage, s.Noise(diskBytes)), s.Disk(testbed.LocalFile, nil)
	s.Run(testbed.OK, "run", "[ qemu-nbd -r -f qcow2 "+src.Path+" ]", dst.Endpoint)
	copied := dst.Content()
	changeAndCrash(s.Bed, src.Path)

	p := s.Start("sync", "--bitmap", bitmap, "--give-up-after=15s", "--source", "[ qemu-nbd -r -f qcow2 -B "+bitmap+" "+src.Path+" ]")
	if code := p.Wait(); code == testbed.OK || code == testbed.Unfinished {
		t.Errorf("exit code %d, want a failure that scripts do not retry", code)
	}
	if said := p.Output() + "\n" + s.Status().Next; strings.Contains(said, "nbdcpy resume") {
		t.Errorf("resume is advised:\n%s", said)
	}
	dst.Holds(copied)
}

func TestABitmapDoesNotBringInAnUnrelatedSource(t *testing.T) {
	s := testbed.NewSite(testbed.Parallel(t))
	_, dst, content := finishedCopy(s, testbed.LocalImage, testbed.LocalFile)
	unrelated := s.Disk(testbed.LocalImage, s.Noise(diskBytes))
	s.Tool("qemu-img", "bitmap", "--add", unrelated.Path, bitmap)
	s.QemuIO("qcow2", unrelated.Path, guestWrite)
	s.Run(testbed.Differs, "sync", "--bitmap", bitmap, "--source", unrelated.Endpoint)
	dst.Holds(content)
	s.Run(testbed.OK, "resume").Says("complete")
	dst.Holds(content)
}
