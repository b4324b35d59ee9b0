package passes

import (
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

func TestResumeCopiesAgainWhatVerifyFoundDamaged(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.Halfway(b).Crash()
	c.DstServer.Kill()
	b.Spoil(c.Dst, b.Status().Confirmed[0][0]+5000)
	c.DstServer.Restart()
	b.Run(testbed.Differs, "verify")
	b.Run(testbed.OK, "resume")
	c.DstServer.Kill()
	b.Same(c.Src, c.Dst)
}

func TestRepairCopiesOnlyTheDamagedBlocks(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.FinishedCopy(b, 8*MiB)
	b.Poke(c.Dst, 0, b.Noise(MiB)) // with any witnesses in it
	b.Spoil(c.Dst, 6*MiB+12345)
	c.Moves(2, 2, testbed.OK, "verify", "--repair")
	b.Same(c.Src, c.Dst)
	b.Run(testbed.OK, "verify")
}

func TestRepairRefusesASourceThatNoLongerMatches(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.FinishedCopy(b, 4*MiB)
	b.Spoil(c.Dst, 2*MiB+5000)
	b.Spoil(c.Src, 2*MiB+9000)
	unchanged := b.Watch(c.Dst)
	b.Run(testbed.Differs, "verify", "--repair").Says("source")
	unchanged()
	b.Spoil(c.Src, 2*MiB+9000)
	b.Run(testbed.OK, "verify", "--repair")
	b.Same(c.Src, c.Dst)
}

func TestASwappedDestinationIsNeitherRepairedNorSynced(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.FinishedCopy(b, 4*MiB)
	other := b.Dense(c.Bytes)
	unchanged := b.Watch(other)
	c.Out.Redirect(b.Export(other))
	b.Run(testbed.Differs, "sync")
	b.Run(testbed.Differs, "verify", "--repair")
	b.Run(testbed.Differs, "sync")
	unchanged()
	c.Out.Redirect(c.DstServer)
	b.Run(testbed.Unfinished, "verify").Says("no differences", "nbdcpy resume") // the sync is still asked for
	b.Run(testbed.OK, "resume")
}
