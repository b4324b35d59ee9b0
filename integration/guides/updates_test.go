package guides

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestTheUpdatesPagesCommandsKeepACopyCurrent(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := filepath.Join(b.Dir, "vm.img"), filepath.Join(b.Dir, "old-copy.img")
	b.Must(os.Rename(b.Dense(3*MiB), src))
	b.Must(os.Rename(b.Mixed(2*MiB), dst))
	for _, block := range shellBlock.FindAllStringSubmatch(page(b, "updates.md"), -1) {
		if strings.Contains(block[1], "> changes.txt") {
			b.Spoil(src, MiB+7)
		}
		b.Shell(block[1]).Expect(0)
		b.Same(src, dst)
	}
}
