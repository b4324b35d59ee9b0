package passes

import (
	"fmt"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestBlocksWithoutChecksumsDoNotBarARepairOnceTheSourceHasGrown(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := olderCopy(b, 16*MiB, 9)
	b.Run(testbed.OK, "sync", "--changed", b.File(".txt", fmt.Sprintln(9*MiB+45*KiB, 1)), src, dst)
	copied := b.Clone(src)
	b.Spoil(dst, 9*MiB+5000)
	b.Poke(src, 16*MiB, b.Noise(MiB))
	b.Run(testbed.Differs, "verify").Says("--repair")
	b.Run(testbed.OK, "verify", "--repair")
	b.Same(copied, dst)
	b.Run(testbed.Differs, "verify", "--compare")
}
