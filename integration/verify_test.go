package integration

import (
	"fmt"
	"os"
	"slices"
	"syscall"
	"testing"

	"nbdcpy/integration/internal/scripted"
	"nbdcpy/integration/internal/testbed"
)

// finishedCopy returns a complete job of this size, with a link to each server.
func finishedCopy(b *testbed.Bed, size int64, flags ...string) *linkedCopy {
	b.Helper()
	c := &linkedCopy{Bed: b, size: size, src: b.Dense(size), dst: b.Blank(size)}
	c.source, c.destination = b.Source(c.src), b.Export(c.dst)
	c.in, c.out = b.Link(c.source, testbed.Shape{}), b.Link(c.destination, testbed.Shape{})
	c.start(flags...)
	c.process.Expect(testbed.OK)
	return c
}

// moves runs a verb, and checks how many whole MiB it read from the source and
// wrote to the destination. Witnesses and headers stay below one more.
func (c *linkedCopy) moves(readMiB, writtenMiB int64, code int, verb string, args ...string) *testbed.Process {
	c.Helper()
	read, written := c.in.Carried(testbed.ToClient), c.out.Carried(testbed.ToServer)
	p := c.Run(code, verb, args...)
	read, written = c.in.Carried(testbed.ToClient)-read, c.out.Carried(testbed.ToServer)-written
	if read/MiB != readMiB || written/MiB != writtenMiB {
		c.Errorf("%s %v read %d bytes and wrote %d, want %d and %d MiB", verb, args, read, written, readMiB, writtenMiB)
	}
	return p
}

// spoil changes one bit.
func spoil(b *testbed.Bed, image string, offset int64) {
	b.Poke(image, offset, []byte{b.Peek(image, offset, 1)[0] ^ 1})
}

// expectDamage runs verify, and expects exactly these offsets and lengths.
func expectDamage(b *testbed.Bed, want [][2]int64, flags ...string) {
	b.Helper()
	var got [][2]int64
	for _, line := range jsonLines(b, b.Run(testbed.Differs, "verify", append(flags, "--json")...)) {
		for _, r := range line.Damaged {
			got = append(got, [2]int64{r.Offset, r.Length})
		}
	}
	if !slices.Equal(got, want) {
		b.Errorf("verify %v lists %v, want %v", flags, got, want)
	}
}

func TestVerifyNeedsNoSourceAndListsTheDamage(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		c := finishedCopy(b, 8*MiB+777)
		c.in.Down()
		b.Run(testbed.OK, "verify")
		for _, at := range []int64{0, 3*MiB + 99, 5*MiB - 1, c.size - 1} {
			spoil(b, c.dst, at)
		}
		unchanged := b.Watch(c.dst)
		expectDamage(b, [][2]int64{{0, MiB}, {3 * MiB, 2 * MiB}, {8 * MiB, 777}})
		b.Run(testbed.Differs, "verify").Says(fmt.Sprint(3*MiB), "--repair")
		unchanged()
		if n := c.in.Refusals(); n > 0 {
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
	expectDamage(b, [][2]int64{{33 * GiB, MiB}})
	b.Run(testbed.OK, "verify", "--repair")
	b.Same(src, dst)
}

func TestVerifyOfAnUnfinishedJobChecksWhatIsConfirmed(t *testing.T) {
	b := testbed.Parallel(t)
	c := halfway(b).crash()
	status := b.Status()
	lines := jsonLines(b, b.Run(testbed.Unfinished, "verify", "--json"))
	if !slices.ContainsFunc(lines, func(l jsonLine) bool { return l.UnconfirmedBytes == c.size-status.ConfirmedBytes }) {
		b.Errorf("%d bytes are confirmed, and verify says %+v", status.ConfirmedBytes, lines)
	}
	first := status.Confirmed[0][0]
	c.destination.Kill()
	spoil(b, c.dst, first+5000)
	c.destination.Restart()
	expectDamage(b, [][2]int64{{first, MiB}})
}

func TestResumeGoesOnWithAnInterruptedVerifyAndKeepsItsFindings(t *testing.T) {
	b := testbed.Parallel(t)
	c := finishedCopy(b, 16*MiB)
	spoil(b, c.dst, MiB+1)
	start := c.out.Carried(testbed.ToClient)
	c.out.HoldAfter(testbed.ToClient, 12*MiB)
	p := b.Start("verify", "--checkpoint=20ms", "-C1", "-R2")
	p.Until("the hold", func() bool { return c.out.Carried(testbed.ToClient) == start+12*MiB })
	awaitLive(b, p, "half to be checked", func(l liveStatus) bool { return l.DoneBytes >= 8*MiB })
	p.Signal(syscall.SIGINT)
	p.Expect(testbed.Interrupted).Says("nbdcpy resume")
	c.out.Cut()
	c.out.Release()
	before := c.out.Carried(testbed.ToClient)
	b.Run(testbed.Differs, "resume").Says(fmt.Sprintf("offset %d, length %[1]d", MiB))
	if read := c.out.Carried(testbed.ToClient) - before; read < 4*MiB || read >= 9*MiB {
		b.Errorf("4 to 8 MiB were left, and %d bytes were read", read)
	}
}

func TestVerifySurvivesALinkThatIsCut(t *testing.T) {
	b := testbed.Parallel(t)
	c := finishedCopy(b, 6*MiB)
	spoil(b, c.dst, 3*MiB+1)
	c.out.CutAfter(testbed.ToClient, 3*MiB+500)
	expectDamage(b, [][2]int64{{3 * MiB, MiB}})
}

func TestCompareWithoutExtentsCatchesASourceThatHidesData(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(6*MiB), b.Blank(6*MiB)
	liar := b.Source(src, "--filter=extentlist", "extentlist="+b.File(".map", "0 2M\n4M 2M\n"))
	b.Run(testbed.OK, "run", liar.URI, b.Export(dst).URI)
	b.Run(testbed.OK, "verify")
	b.Run(testbed.OK, "verify", "--compare")
	expectDamage(b, [][2]int64{{2 * MiB, 2 * MiB}}, "--compare", "--no-extents")
	b.Run(testbed.OK, "sync", "--no-extents")
	b.Same(src, dst)
}

func TestCompareSeesASourceThatHasChanged(t *testing.T) {
	b := testbed.Parallel(t)
	c := finishedCopy(b, 4*MiB)
	spoil(b, c.src, 2*MiB+9)
	b.Run(testbed.OK, "verify")
	expectDamage(b, [][2]int64{{2 * MiB, MiB}}, "--compare")
}

func TestRepairCopiesOnlyTheDamagedBlocks(t *testing.T) {
	b := testbed.Parallel(t)
	c := finishedCopy(b, 8*MiB)
	b.Poke(c.dst, 0, b.Noise(MiB)) // with any witnesses in it
	spoil(b, c.dst, 6*MiB+12345)
	c.moves(2, 2, testbed.OK, "verify", "--repair")
	b.Same(c.src, c.dst)
	b.Run(testbed.OK, "verify")
}

func TestRepairRefusesASourceThatNoLongerMatches(t *testing.T) {
	b := testbed.Parallel(t)
	c := finishedCopy(b, 4*MiB)
	spoil(b, c.dst, 2*MiB+5000)
	spoil(b, c.src, 2*MiB+9000)
	unchanged := b.Watch(c.dst)
	b.Run(testbed.Differs, "verify", "--repair").Says("source")
	unchanged()
	spoil(b, c.src, 2*MiB+9000)
	b.Run(testbed.OK, "verify", "--repair")
	b.Same(c.src, c.dst)
}

func TestASwappedDestinationIsNeitherRepairedNorSynced(t *testing.T) {
	b := testbed.Parallel(t)
	c := finishedCopy(b, 4*MiB)
	other := b.Dense(c.size)
	unchanged := b.Watch(other)
	c.out.Redirect(b.Export(other))
	b.Run(testbed.Differs, "sync")
	b.Run(testbed.Differs, "verify", "--repair")
	b.Run(testbed.Differs, "sync")
	unchanged()
	c.out.Redirect(c.destination)
	b.Run(testbed.Unfinished, "verify").Says("no differences", "nbdcpy resume") // the sync is still asked for
	b.Run(testbed.OK, "resume")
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
	copyAndCompare(b, src, dst, "--verify", src, dst).Says("no differences")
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
