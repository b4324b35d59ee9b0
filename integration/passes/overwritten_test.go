package passes

import (
	"os"
	"syscall"
	"testing"
	"time"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

func TestAnAbandonedJobSparesANewerCopy(t *testing.T) {
	t.Parallel()
	for _, how := range []string{"export", "file through a link", "file by cp"} {
		testbed.Case(t, how, func(b *testbed.Bed) {
			old, image := b.Dense(64*MiB), b.Blank(64*MiB)
			newer, dst, signal := b.Clone(old), image, syscall.SIGKILL
			b.Spoil(newer, 63*MiB)
			again := func() { b.Exec(newer, dst).Expect(testbed.OK) }
			switch how {
			case "export":
				dst = b.Export(image).URI
			case "file through a link":
				again = func() {
					link := b.Path(".link")
					b.Must(os.Link(image, link))
					b.Exec("--journal", b.Path(".j"), newer, link).Expect(testbed.OK)
				}
			default:
				signal, again = syscall.SIGINT, func() { b.Tool("cp", newer, image) }
			}
			fixture.InterruptCopy(b, signal, old, dst)
			again()
			b.Run(testbed.Differs, "resume", "--rate=0").Says("forget")
			b.Run(testbed.Differs, "run", "--resume", old, dst)
			b.Run(testbed.Differs, "sync")
			b.Same(newer, image)
			b.Spoil(image, 777)
			b.Start("verify").Wait() // which excuses a witness there
			b.Run(testbed.OK, "resume", "--rate=0", "--destination", dst)
			b.Same(old, image)
		})
	}
}

func TestSyncLooksAtADestinationFileThatSomethingElseHasWritten(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(64*MiB), b.Path(".img")
	b.Run(testbed.OK, "run", src, dst)
	b.Must(os.Chtimes(dst, time.Time{}, time.Unix(1, 0)))
	b.Run(testbed.OK, "sync").Says("checked first")
	b.Spoil(dst, 33*MiB+1)
	unchanged := b.Watch(dst)
	for range 2 {
		b.Run(testbed.Differs, "sync")
	}
	unchanged()
	b.Spoil(dst, 44*MiB+1)
	b.Run(testbed.OK, "sync", "--destination", dst)
	b.Same(src, dst)
}

func TestVerifyDoesNotVouchForBlocksThatItHasNotRead(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(64*MiB), b.Path(".img")
	b.Run(testbed.OK, "run", src, dst)
	p := b.Start("sync", "--rate=4M", "--checkpoint=20ms")
	b.Await(p, "part of pass 2", func(s testbed.Status) bool { return s.Pass == 2 && s.ConfirmedBytes > 0 })
	p.Signal(syscall.SIGINT)
	p.Expect(testbed.Interrupted)
	b.Spoil(dst, 63*MiB+1)
	b.Run(testbed.Unfinished, "verify", "--rate=0")
	b.Run(testbed.Differs, "resume")
	b.Run(testbed.OK, "resume", "--destination", dst)
	b.Same(src, dst)
}

func TestALargerNewerCopyOvertakesAJobToo(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(MiB), b.Path(".img")
	b.Run(testbed.OK, "run", src, dst)
	b.Exec(b.Dense(2*MiB), dst).Expect(testbed.OK)
	b.Run(testbed.Differs, "status", "--wait").Says("overtaken")
}

func TestACompleteJobLooksAtFilesThatHaveChangedOrMoved(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst, moved := b.Dense(MiB), b.Path(".img"), b.Path(".img")
	b.Run(testbed.OK, "run", src, dst)
	b.Must(os.Rename(b.Clone(dst), dst))
	b.Run(testbed.OK, "run", "--resume", src, dst).Says("checked first", "already complete")
	b.Must(os.Rename(dst, moved))
	b.Run(testbed.OK, "resume", "--destination", moved).Says("from now on")
	b.Run(testbed.Differs, "sync", "--source", b.Path(".typo"))
	b.Run(testbed.OK, "status", "--wait")
	b.Spoil(src, 5)
	b.Run(testbed.Differs, "resume").Says("source file has changed", "nbdcpy sync")
	b.Run(testbed.OK, "sync")
	b.Same(src, moved)
	b.Run(testbed.Differs, "resume", "--destination", b.Dense(MiB)).Says("may be another disk")
}

func TestACompleteJobSaysWhenItEndedUnlessItsCopyIsGone(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(MiB), b.Path(".img")
	b.Run(testbed.OK, "run", "--resume", src, dst)
	b.Run(testbed.OK, "run", "--resume", src, dst).Says(`already complete.*\d{4}-\d\d-\d\d \d\d:\d\d`)
	b.Must(os.Truncate(dst, 5))
	b.Run(testbed.Differs, "resume").Says("shrunk", "--restart")
	b.Must(os.Remove(dst))
	b.Run(testbed.Differs, "run", "--resume", src, dst).Says("no longer exists", "--restart")
	b.Must(os.Rename(b.Dense(MiB), dst))
	b.Run(testbed.Differs, "resume").Says("replaced")
}

func TestARestartDoesNotBelieveThatTheDestinationIsStillZero(t *testing.T) {
	b := testbed.Parallel(t)
	dst := b.Blank(8 * MiB)
	uri, sparse := b.Export(dst).URI, b.Sparse(8*MiB, 1)
	b.Run(testbed.OK, "run", "--destination-is-zero", b.Dense(8*MiB), uri)
	b.CopyAndCompare(sparse, dst, "--restart", "--destination-is-zero", sparse, uri).Says("in spite of")
}

func TestSyncDoesNotGrowARangeIntoItsOwnSource(t *testing.T) {
	b := testbed.Parallel(t)
	image, link := b.Dense(8*MiB), b.Path(".link")
	b.Must(os.Link(image, link))
	b.Run(testbed.OK, "run", "--source-offset=4M", image, link)
	b.Poke(image, 8*MiB, b.Noise(MiB))
	unchanged := b.Watch(image)
	b.Run(testbed.Refused, "sync").Says("same disk")
	unchanged()
}

func TestADestinationRolledBackOverOneChangedByteIsNoticed(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.FinishedCopy(b, 48*MiB)
	b.Spoil(c.Src, 3*MiB+777)
	for range 2 {
		b.Run(testbed.OK, "sync")
	}
	b.Spoil(c.Dst, 3*MiB+777)
	b.Run(testbed.Differs, "sync")
	b.Run(testbed.Differs, "verify")
	b.Run(testbed.OK, "resume")
	b.Same(c.Src, c.Dst)
}
