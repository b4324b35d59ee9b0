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
