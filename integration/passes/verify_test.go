package passes

import (
	"fmt"
	"os"
	"slices"
	"syscall"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/scripted"
	"nbdcpy/integration/internal/testbed"
)

func TestVerifyNeedsNoSourceAndListsTheDamage(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		c := fixture.FinishedCopy(b, 8*MiB+777)
		c.In.Down()
		b.Run(testbed.OK, "verify")
		for _, at := range []int64{0, 3*MiB + 99, 5*MiB - 1, c.Bytes - 1} {
			b.Spoil(c.Dst, at)
		}
		unchanged := b.Watch(c.Dst)
		b.ExpectDamage([][2]int64{{0, MiB}, {3 * MiB, 2 * MiB}, {8 * MiB, 777}})
		b.Run(testbed.Differs, "verify").Says(fmt.Sprint(3*MiB), "--repair")
		unchanged()
		if n := c.In.Refusals(); n > 0 {
			b.Errorf("verify called the source %d times", n)
		}
	})
}

func TestVerifyFindsDataInAHoleAndRepairRemovesIt(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Blank(64*GiB), b.Blank(64*GiB)
	b.Poke(src, 0, b.Noise(MiB))
	b.Run(testbed.OK, "run", b.Source(src).URI, b.Export(dst).URI)
	b.Poke(dst, 33*GiB+5, []byte("stray"))
	b.Poke(dst, 40*GiB, make([]byte, MiB)) // written zeroes are no damage
	b.ExpectDamage([][2]int64{{33 * GiB, MiB}})
	b.Run(testbed.OK, "verify", "--repair")
	b.Same(src, dst)
}

func TestVerifyOfAnUnfinishedJobChecksWhatIsConfirmed(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.Halfway(b).Crash()
	status := b.Status()
	lines := b.JSONLines(b.Run(testbed.Unfinished, "verify", "--json"))
	if !slices.ContainsFunc(lines, func(l testbed.JSONLine) bool { return l.UnconfirmedBytes == c.Bytes-status.ConfirmedBytes }) {
		b.Errorf("%d bytes are confirmed, and verify says %+v", status.ConfirmedBytes, lines)
	}
	first := status.Confirmed[0][0]
	c.DstServer.Kill()
	b.Spoil(c.Dst, first+5000)
	c.DstServer.Restart()
	b.ExpectDamage([][2]int64{{first, MiB}})
}

// interruptVerify stops a verify that has checked at least the first half of a copy, and less than three quarters.
func interruptVerify(c *fixture.Copy) {
	c.Helper()
	held := c.Out.Carried(testbed.ToClient) + c.Bytes*3/4
	c.Out.HoldAfter(testbed.ToClient, c.Bytes*3/4)
	p := c.Start("verify", "--checkpoint=20ms", "-C1", "-R2")
	p.Until("the hold", func() bool { return c.Out.Carried(testbed.ToClient) >= held })
	c.AwaitLive(p, "half to be checked", func(l testbed.Live) bool { return l.DoneBytes >= c.Bytes/2 })
	p.Signal(syscall.SIGINT)
	p.Expect(testbed.Interrupted).Says("nbdcpy resume")
	c.Out.Cut()
	c.Out.Release()
}

func TestResumeGoesOnWithAnInterruptedVerifyAndKeepsItsFindings(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.FinishedCopy(b, 16*MiB)
	b.Spoil(c.Dst, MiB+1)
	interruptVerify(c)
	before := c.Out.Carried(testbed.ToClient)
	b.Run(testbed.Differs, "resume").Says(fmt.Sprintf("offset %d, length %[1]d", MiB))
	if read := c.Out.Carried(testbed.ToClient) - before; read < 4*MiB || read >= 9*MiB {
		b.Errorf("4 to 8 MiB were left, and %d bytes were read", read)
	}
}

func TestVerifySurvivesALinkThatIsCut(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.FinishedCopy(b, 6*MiB)
	b.Spoil(c.Dst, 3*MiB+1)
	c.Out.CutAfter(testbed.ToClient, 3*MiB+500)
	b.ExpectDamage([][2]int64{{3 * MiB, MiB}})
}

func TestCompareWithoutExtentsCatchesASourceThatHidesData(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(6*MiB), b.Blank(6*MiB)
	liar := b.Source(src, "--filter=extentlist", "extentlist="+b.File(".map", "0 2M\n4M 2M\n"))
	b.Run(testbed.OK, "run", liar.URI, b.Export(dst).URI)
	b.Run(testbed.OK, "verify")
	b.Run(testbed.OK, "verify", "--compare")
	b.ExpectDamage([][2]int64{{2 * MiB, 2 * MiB}}, "--compare", "--no-extents")
	b.Run(testbed.OK, "sync", "--no-extents")
	b.Same(src, dst)
}

func TestCompareSeesASourceThatHasChanged(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.FinishedCopy(b, 4*MiB)
	b.Spoil(c.Src, 2*MiB+9)
	b.Run(testbed.OK, "verify")
	b.ExpectDamage([][2]int64{{2 * MiB, MiB}}, "--compare")
}

func TestVerifyDoesNotRecreateADeletedFile(t *testing.T) {
	b := testbed.Parallel(t)
	dst := b.Path(".img")
	b.Run(testbed.OK, "run", b.Dense(MiB), dst)
	b.Must(os.Remove(dst))
	b.Run(testbed.Differs, "verify")
	if testbed.Exists(dst) {
		b.Errorf("verify made the file again")
	}
}

func TestRunVerifyCatchesADestinationThatDropsAWrite(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(4*MiB), b.Path(".img")
	b.CopyAndCompare(src, dst, "--verify", src, dst).Says("no differences")
	forgetful := scripted.Start(b, b.Blank(4*MiB), scripted.Config{Flags: scripted.CanFlush, Script: func(r *scripted.Request) bool {
		drop := r.Command == scripted.Write && r.Offset == 2*MiB
		if drop {
			r.Send(r.Simple(0))
		}
		return drop
	}})
	b.Journal = b.Path(".journal")
	b.Run(testbed.Differs, "run", "--verify", src, forgetful.URI).Says(fmt.Sprint(2 * MiB))
}

func TestKnownDamageOutlastsAVerifyThatIsInterrupted(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.FinishedCopy(b, 8*MiB)
	b.Spoil(c.Dst, 7*MiB)
	b.Run(testbed.Differs, "verify")
	interruptVerify(c)
	b.Run(testbed.Differs, "resume")

	// Nor does what it checked count for another disk.
	other := b.Clone(c.Src)
	b.Spoil(other, 5)
	b.ExpectDamage([][2]int64{{0, MiB}}, "--destination", other)
}
