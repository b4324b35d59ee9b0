package remote

import (
	"os"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestHalfAnImageIsRefusedOnTheFarHost(t *testing.T) {
	b := testbed.Parallel(t)
	farHost(b)
	image := b.Path(".qcow2")
	b.Tool("qemu-img", "convert", "-f", "raw", "-O", "qcow2", b.Dense(MiB), image)
	b.Must(os.Truncate(image, MiB))
	b.Run(testbed.Refused, "run", "-f", "qcow2", "far:"+image, b.Path(".img")).Says("is cut short")
}
