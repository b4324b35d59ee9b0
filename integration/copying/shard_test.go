package copying

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"nbdcpy/integration/internal/fixture"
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
		"a used file": fixture.ViaFile,
		"an export":   fixture.ViaNbdkit(),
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

func TestShardsOfOverlappingRangesOnOneDiskAreRefused(t *testing.T) {
	b := testbed.Parallel(t)
	disk := b.Dense(12 * MiB)
	unchanged := b.Watch(disk)
	b.Run(testbed.Refused, "run", "--shard=0/4", "--length=8M", "--destination-offset=4M", disk, disk)
	unchanged()
}
