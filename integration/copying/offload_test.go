package copying

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"nbdcpy/integration/internal/testbed"
)

// onXFS moves an image to a new filesystem that can clone, and names a
// destination beside it. used returns the space that the filesystem has given
// out since.
func onXFS(b *testbed.Bed, image string) (src, dst string, used func() int64) {
	b.Helper()
	disk := b.Blank(320 * MiB)
	b.Tool("mkfs.xfs", "-q", "-m", "reflink=1", disk)
	dir := b.Mount("-o", "loop", disk)
	src, dst = filepath.Join(dir, "src.img"), filepath.Join(dir, "dst.img")
	b.Tool("cp", "--sparse=always", image, src)
	b.Tool("sync", src)
	free := func() int64 {
		var fs unix.Statfs_t
		b.Must(unix.Statfs(dir, &fs))
		return int64(fs.Bfree) * fs.Bsize
	}
	before := free()
	return src, dst, func() int64 { return before - free() }
}

func TestClonedFilesShareTheirSpaceAndAreResumedVerifiedAndSynced(t *testing.T) {
	b := testbed.Parallel(t)
	image := b.Sparse(3*GiB+333, 24)
	b.Poke(image, 0, b.Noise(2*MiB))
	b.Poke(image, 3*GiB, b.Noise(333))
	src, dst, used := onXFS(b, image)

	p := b.Start("run", "--rate=1M", "--checkpoint=20ms", src, dst)
	b.Await(p, "a clone", func(s testbed.Status) bool { return len(s.Confirmed) > 0 && s.Confirmed[0][0] == 0 })
	p.Kill()
	if s := b.ConfirmedIsRight(src, dst); s.State != "interrupted" {
		b.Errorf("status after a kill: %+v", s)
	}
	b.Run(testbed.OK, "resume", "--detach")
	b.Adopt(b.Live().PID)
	b.Run(testbed.OK, "stop").Says("interrupted")
	b.Run(testbed.OK, "resume", "--rate=0")
	if b.Same(src, dst); used() > 4*MiB || b.Allocated(dst) > 32*MiB {
		b.Errorf("the copy takes %d bytes of its own, and %d in all", used(), b.Allocated(dst))
	}

	b.Run(testbed.OK, "verify").Says("compared .* source")
	b.Spoil(dst, MiB+70000)
	b.ExpectDamage([][2]int64{{MiB, MiB}})
	b.Run(testbed.OK, "verify", "--repair")
	b.Same(src, dst)

	b.Spoil(src, 5)
	b.Spoil(src, 3*GiB+5)
	b.Run(testbed.OK, "sync").Says("compar")
	if b.Same(src, dst); b.Status().WrittenBytes > 2*MiB {
		b.Errorf("sync wrote more than the change: %+v", b.Status())
	}
	b.Run(testbed.OK, "verify")
}

func TestOffloadFollowsItsFlagAndFallsBack(t *testing.T) {
	b := testbed.Parallel(t)
	const size = 8 * MiB
	src, dst, used := onXFS(b, b.Dense(size))
	b.Exec("--offload=never", src, dst).Expect(testbed.OK)
	if b.Same(src, dst); used() < size {
		b.Errorf("--offload=never took only %d bytes", used())
	}

	// No filesystem clones at these offsets.
	want := spliced(b, src, dst, 1, 5000, 3*MiB)
	b.Exec(append(rangeFlags(1, 5000, 3*MiB), "--offload=always", src, dst)...).Expect(testbed.OK)
	b.Same(want, dst)

	// Two filesystems that can clone cannot do so between them.
	_, elsewhere, _ := onXFS(b, b.Blank(0))
	b.Run(testbed.Unfinished, "run", "--offload=always", src, elsewhere).Says("cannot copy between", "To go on: .*--offload auto")
	b.Run(testbed.OK, "status").Says("Next .*resume .*--offload auto")
	b.Run(testbed.OK, "resume", "--offload=auto")
	b.Same(src, elsewhere)
	b.Must(os.Remove(src))
	b.Run(testbed.OK, "verify")

	b.Exec("--offload=always", dst, b.Export(b.Blank(size)).URI).Expect(testbed.Refused).Says("--offload")
}

func TestOffloadAlwaysKeepsHolesOnAnyFilesystem(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Sparse(GiB, 3), b.Dense(4*MiB)
	b.CopyAndCompare(src, dst, "--offload=always", src, dst)
	if b.Allocated(dst) > 4*MiB {
		b.Errorf("3 MiB of data take %d bytes", b.Allocated(dst))
	}
	b.Run(testbed.OK, "verify").Says("compared .* source")
}

func TestRepairOfAnOffloadedCopyRefusesAnotherSource(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(4*MiB), b.Path(".img")
	b.Run(testbed.OK, "run", "--offload=always", src, dst)
	b.Run(testbed.Differs, "verify", "--repair", "--source", b.Dense(4*MiB))
	b.Same(src, dst)
}
