package remote

import (
	"path/filepath"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestAFarHostOpensItsWrappersAndSaysWhereItUnpacks(t *testing.T) {
	b := testbed.Parallel(t)
	farHost(b)
	raw, image, ova := b.Mixed(24*MiB), b.Path(".qcow2"), b.Path(".ova")
	b.Tool("qemu-img", "convert", "-f", "raw", "-O", "qcow2", raw, image)
	b.Tool("zstd", "-q1", raw, image)
	b.Tool("tar", "-C", b.Dir, "-cf", ova, filepath.Base(raw), filepath.Base(image))
	for _, c := range [][3]string{
		{"zstd", "far:" + raw + ".zst", ""},
		{"qcow2.zst", "far:" + image + ".zst", "on far: unpacking .* into /"},
		{"ova", "ssh://far" + ova + "?disk=" + filepath.Base(image), ""},
	} {
		newJob(b)
		back := b.Path(".img")
		b.Run(testbed.OK, "run", "--verify", "-f", c[0], c[1], back).Says(c[2])
		b.Same(raw, back)
	}
}
