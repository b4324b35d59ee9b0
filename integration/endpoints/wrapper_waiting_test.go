package endpoints

import (
	"syscall"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

// halfFetched is a copy whose download has stalled before there is a job.
type halfFetched struct {
	*testbed.Process
	mirror    *mirror
	src, dst  string
	downloads func() []string
}

func fetchHalf(b *testbed.Bed, flags ...string) halfFetched {
	b.Helper()
	h := halfFetched{src: b.Dense(4 * MiB), dst: b.Path(".img"), downloads: scratchFolder(b)}
	h.mirror = newMirror(b, packed(b, h.src, "gz"))
	h.mirror.stallsAt.Store(3 * MiB)
	h.Process = b.Start("run", append(flags, "-f", "gzip", h.mirror.URL, h.dst)...)
	h.Until("the download", func() bool { return len(h.downloads()) == 1 && b.Size(h.downloads()[0]) >= 2*MiB })
	return h
}

func TestResumeGoesOnWithADownloadThatHasNoJobYet(t *testing.T) {
	t.Parallel()
	for name, signal := range map[string]syscall.Signal{"stopped": syscall.SIGTERM, "killed": syscall.SIGKILL, "killed without a journal": syscall.SIGKILL} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			if name == "killed without a journal" {
				b.Journal = ""
			}
			h := fetchHalf(b, "-q", "--length", "3M", "--verify")
			b.Run(testbed.Busy, "resume")
			if h.Signal(signal); h.Wait() == testbed.Terminated {
				h.Says("nbdcpy resume")
			}
			h.mirror.stallsAt.Store(0)
			h.mirror.served.Store(0)
			b.Run(testbed.OK, "resume", "-v").Says("no differences")
			if served := h.mirror.served.Load(); served > 3*MiB || b.Size(h.dst) != 3*MiB || len(h.downloads()) > 0 {
				b.Errorf("%d bytes were served for a copy of %d, and %q are left", served, b.Size(h.dst), h.downloads())
			}
			b.Same(b.File(".img", string(b.Peek(h.src, 0, 3*MiB))), h.dst)
		})
	}
}

func TestResumeDoesNotGiveACommandAgainOnceItsDestinationHasHadAJob(t *testing.T) {
	b := testbed.Parallel(t)
	h, other, waited := fetchHalf(b), b.Dense(MiB), b.Journal
	h.Kill()
	h.mirror.stallsAt.Store(0)
	b.Journal = ""
	b.Run(testbed.OK, "run", other, h.dst)
	b.Run(testbed.NoJob, "resume", "--journal", waited)
	b.Same(other, h.dst)
}

func TestForgetRemovesADownloadThatHasNoJobYet(t *testing.T) {
	b := testbed.Parallel(t)
	h := fetchHalf(b)
	h.Kill()
	b.Run(testbed.OK, "forget")
	if b.Run(testbed.NoJob, "resume"); len(h.downloads()) > 0 {
		b.Errorf("%q are left", h.downloads())
	}
}
