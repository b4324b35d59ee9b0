package guides

import (
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestTheShardingPagesCommandsRetryAShardThatFails(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst, full := b.Mixed(9*MiB+5), b.Dense(9*MiB+5), b.File(".full", "")
	b.Setenv("SRC", b.Source(src).URI)
	b.Setenv("DST", b.Export(dst, "--filter=error", "error=ENOSPC", "error-pwrite-rate=100%", "error-pwrite-file="+full).URI)
	b.Setenv("HOME", b.Dir)
	b.Setenv("NBDCPY_RETRIES", "0")
	// The destination is full until the first shard has failed. parallel passes functions on.
	mend := `nbdcpy() { command nbdcpy "$@" || { rm -f ` + full + `; return 1; }; }; export -f nbdcpy` + "\n"
	b.Shell(mend + strings.Join(pageCommands(b, "sharding.md", "With GNU parallel"), "")).Expect(0)
	if b.Same(src, dst); testbed.Exists(full) {
		b.Errorf("no shard failed")
	}
}
