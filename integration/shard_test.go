package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func startShard(b *testbed.Bed, shard, shards int, args ...string) *testbed.Process {
	b.Journal = filepath.Join(b.Dir, fmt.Sprint("shard", shard))
	return b.Start("run", append([]string{"--resume", fmt.Sprintf("--shard=%d/%d", shard, shards)}, args...)...)
}

func TestShardsRunAtOnceAndMakeOneImage(t *testing.T) {
	t.Parallel()
	const size, shards = 13*MiB + 513, 3
	for name, destination := range map[string]func(b *testbed.Bed, image string) string{
		"a new file":  func(b *testbed.Bed, image string) string { b.Must(os.Remove(image)); return image },
		"a used file": viaFile,
		"an export":   viaNbdkit(),
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			src, dst := b.Dense(size), b.Dense(size)
			b.Poke(src, 4*MiB+5, make([]byte, 2*MiB))
			source, to := b.Source(src), destination(b, dst)
			var links [shards]*testbed.Link
			var running [shards]*testbed.Process
			var total int64
			for i := range shards {
				links[i] = b.Link(source, testbed.Shape{})
				links[i].HoldAfter(testbed.ToClient, 2*MiB+64*KiB)
				running[i] = startShard(b, i, shards, "--checkpoint=20ms", "-C1", links[i].URI, to)
				total += b.AwaitConfirmed(running[i], 1).SizeBytes
			}
			running[1].Kill()
			links[1].Cut()
			running[1] = startShard(b, 1, shards, links[1].URI, to)
			for i := range shards {
				links[i].Release()
				running[i].Expect(testbed.OK)
			}
			if b.Same(src, dst); total != size || b.Size(dst) != size {
				b.Errorf("the shards have %d bytes and the image %d, want %d", total, b.Size(dst), size)
			}
		})
	}
}

func TestThereMayBeMoreShardsThanBlocks(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(MiB+1), b.Path(".img")
	for shard := 3; shard >= 0; shard-- {
		startShard(b, shard, 4, src, dst).Expect(testbed.OK)
	}
	b.Same(src, dst)
	startShard(b, 4, 4, src, dst).Expect(testbed.Refused)
	startShard(b, 0, 2, src, dst).Expect(testbed.Refused)
}

func TestTheShardingPagesCommandsRetryAShardThatFails(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst, full := b.Mixed(9*MiB+5), b.Dense(9*MiB+5), b.File(".full", "")
	b.Setenv("SRC", b.Source(src).URI)
	b.Setenv("DST", b.Export(dst, "--filter=error", "error=ENOSPC", "error-pwrite-rate=100%", "error-pwrite-file="+full).URI)
	b.Setenv("HOME", b.Dir)
	b.Setenv("NBDCPY_RETRIES", "0")
	// The destination is full until the first shard has failed. parallel passes functions on.
	mend := `nbdcpy() { command nbdcpy "$@" || { rm -f ` + full + `; return 1; }; }; export -f nbdcpy` + "\n"
	shell(b, mend+strings.Join(pageCommands(b, "sharding.md", "With GNU parallel"), "")).Expect(0)
	if b.Same(src, dst); testbed.Exists(full) {
		b.Errorf("no shard failed")
	}
}
