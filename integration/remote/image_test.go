package remote

import (
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestAFarImageIsCreatedAndReadByName(t *testing.T) {
	b := testbed.Parallel(t)
	farHost(b)
	raw, image, back := b.Mixed(2*MiB), b.Path(".vdi"), b.Path(".img")
	b.Run(testbed.OK, "run", "-O", "vdi", raw, "far:"+image)
	b.Tool("qemu-img", "compare", "-f", "raw", "-F", "vdi", raw, image)
	newJob(b)
	b.Run(testbed.OK, "run", "-f", "vdi", "far:"+image, back)
	b.Same(raw, back)
}

func TestAFarImageHasItsOptionsAndItsFormatsLimit(t *testing.T) {
	b := testbed.Parallel(t)
	farHost(b)
	raw, image := b.Mixed(2*MiB), b.Path(".vhd")
	b.Run(testbed.Refused, "run", "-O", "vhd", b.Blank(3<<40), "far:"+image).Says("at most")
	b.Run(testbed.Refused, "run", "-O", "vhd", "-o", "colour=red", raw, "far:"+image).Says("colour")
	b.Run(testbed.OK, "run", "-O", "vhd", "-o", "subformat=fixed", raw, "far:"+image)
	if size := b.Size(image); size != 2*MiB+512 {
		b.Errorf("an image of %d bytes is not a fixed VHD", size)
	}
}

func TestAFarHelperThatCrashesAtOneRequestEndsTheCopy(t *testing.T) {
	b := testbed.Parallel(t)
	farHost(b)
	b.Run(testbed.Differs, "run", "--source-host", "far", "[", "nbdkit", "eval", "get_size=echo 4M", "pread=kill -ABRT $PPID; exit 1", "]", b.Path(".img")).Says("failed twice")
}
