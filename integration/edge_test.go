package integration

import (
	"bytes"
	"os"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

// These are the corners in which two features meet, and a copy could succeed
// with the wrong bytes.

func TestDestinationIsZeroSparesNeitherAPipeNorAReplacedFile(t *testing.T) {
	b := testbed.Parallel(t)
	src, used, piped := b.Blank(8*MiB), b.Dense(8*MiB), b.Path(".img")
	b.Poke(src, 2*MiB, b.Noise(MiB))
	b.Run(testbed.OK, "run", "--destination-is-zero", src, used)
	b.Same(src, used)
	shell(b, `nbdcpy --destination-is-zero "$1" - | cat >"$2"`, src, piped).Expect(testbed.OK)
	if got, err := os.ReadFile(piped); err != nil || !bytes.Equal(got, b.Peek(src, 0, 8*MiB)) {
		t.Errorf("the pipe carried %d bytes that differ: %v", len(got), err)
	}
}

func TestResumeCopiesAgainWhatVerifyFoundDamaged(t *testing.T) {
	b := testbed.Parallel(t)
	c := halfway(b).crash()
	c.destination.Kill()
	spoil(b, c.dst, b.Status().Confirmed[0][0]+5000)
	c.destination.Restart()
	b.Run(testbed.Differs, "verify")
	b.Run(testbed.OK, "resume")
	c.destination.Kill()
	b.Same(c.src, c.dst)
}

func TestKnownDamageOutlastsAVerifyThatIsInterrupted(t *testing.T) {
	b := testbed.Parallel(t)
	c := finishedCopy(b, 8*MiB)
	spoil(b, c.dst, 7*MiB)
	b.Run(testbed.Differs, "verify")
	start := c.out.Carried(testbed.ToClient)
	c.out.HoldAfter(testbed.ToClient, 4*MiB)
	p := b.Start("verify", "--checkpoint=20ms", "-C1", "-R1")
	p.Until("the hold", func() bool { return c.out.Carried(testbed.ToClient) == start+4*MiB })
	awaitLive(b, p, "a start", func(l liveStatus) bool { return l.DoneBytes >= 2*MiB })
	b.Run(testbed.OK, "stop")
	c.out.Release()
	b.Run(testbed.Differs, "resume")

	// Nor does what it checked count for another disk.
	other := b.Clone(c.src)
	spoil(b, other, 5)
	expectDamage(b, [][2]int64{{0, MiB}}, "--destination", other)
}

func TestRepairOfAnOffloadedCopyRefusesAnotherSource(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(4*MiB), b.Path(".img")
	b.Run(testbed.OK, "run", "--offload=always", src, dst)
	b.Run(testbed.Differs, "verify", "--repair", "--source", b.Dense(4*MiB))
	b.Same(src, dst)
}

func TestAServedJobDoesNotTakeItsDestinationForAMovedSource(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst, socket := b.Dense(4*MiB), b.Path(".img"), b.Path(".sock")
	p := b.Start("serve", "--no-background", "--listen", testbed.UnixURI(socket), src, dst)
	awaitExport(b, p, testbed.UnixURI(socket))
	b.Run(testbed.OK, "stop")
	p.Expect(testbed.Unfinished)
	alias := b.Path(".img")
	b.Must(os.Link(dst, alias))
	b.Run(testbed.Refused, "resume", "--source", alias).Says("same disk")
}

func TestShardsOfOverlappingRangesOnOneDiskAreRefused(t *testing.T) {
	b := testbed.Parallel(t)
	disk := b.Dense(12 * MiB)
	unchanged := b.Watch(disk)
	b.Run(testbed.Refused, "run", "--shard=0/4", "--length=8M", "--destination-offset=4M", disk, disk)
	unchanged()
}

func TestSyncGrowsAnOpenEndedRangeAndNoOther(t *testing.T) {
	for flag, size := range map[string]int64{"--shard=0/1": 3 * MiB, "--length=2M": 2 * MiB} {
		testbed.Case(t, flag, func(b *testbed.Bed) {
			src, dst := b.Dense(2*MiB), b.Path(".img")
			b.Run(testbed.OK, "run", flag, src, dst)
			b.Poke(src, 2*MiB, b.Noise(MiB))
			b.Run(testbed.OK, "sync")
			if b.SameIn(src, dst, [2]int64{0, size}); b.Size(dst) != size {
				b.Errorf("the destination has %d bytes, want %d", b.Size(dst), size)
			}
		})
	}
}

func TestSyncTakesADestinationFileThatWasGrownByHand(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(2*MiB), b.Path(".img")
	b.Run(testbed.OK, "run", src, dst)
	b.Poke(src, 2*MiB, b.Noise(MiB))
	b.Must(os.Truncate(dst, 3*MiB))
	b.Run(testbed.OK, "sync")
	b.Run(testbed.OK, "verify")
	b.Same(src, dst)
}

func TestAnOffsetPastTheEndOfAPipeIsRefused(t *testing.T) {
	b := testbed.Parallel(t)
	shell(b, `echo short | nbdcpy --source-offset 1M - "$1"`, b.Dense(MiB)).Expect(testbed.Refused)
}
