package passes

import (
	"bytes"
	"os"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

func TestSyncWritesOnlyWhatChanged(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		c := fixture.FinishedCopy(b, 8*MiB)
		c.Moves(8, 0, testbed.OK, "sync")
		b.Poke(c.Src, 0, b.Noise(MiB))
		b.Spoil(c.Src, 8*MiB-1)
		b.Poke(c.Src, 3*MiB, make([]byte, MiB))
		b.Tool("fallocate", "--punch-hole", "--offset=5M", "--length=1M", c.Src)
		c.Moves(7, 2, testbed.OK, "sync")
		b.Same(c.Src, c.Dst)
		b.Run(testbed.OK, "verify")
		if s := b.Status(); s.Pass != 3 || s.State != "complete" {
			b.Errorf("status: %+v", s)
		}
	})
}

func TestSyncFollowsANewerSnapshotAndThenKnowsOnlyThatOne(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.FinishedCopy(b, 16*MiB)
	old := c.SrcServer
	c.Src = b.Dense(c.Bytes)
	c.In = b.Link(b.Source(c.Src), testbed.Shape{})
	c.In.HoldAfter(testbed.ToClient, c.Bytes/2)
	c.Process = b.Start("sync", fixture.FewBlocks, "--checkpoint=20ms", "--source", c.In.URI)
	b.Await(c.Process, "part of pass 2", func(s testbed.Status) bool { return s.Pass == 2 && s.ConfirmedBytes >= c.Bytes/4 })
	c.Crash()
	b.Run(testbed.Differs, "resume", "--source", old.URI)
	c.Resume()
}

// killAfterAWrite runs a pass until the destination has the source's block at
// offset, and kills it before it can hear that.
func killAfterAWrite(c *fixture.Copy, offset int64, flags ...string) {
	c.Helper()
	c.Out.HoldAfter(testbed.ToServer, 3*MiB/2)
	p := c.Start("sync", append(flags, "--checkpoint=1h", "--synchronous")...)
	want := c.Peek(c.Src, offset, MiB)
	p.Until("a write to land", func() bool { return bytes.Equal(want, c.Peek(c.Dst, offset, MiB)) })
	p.Kill()
	c.Out.Cut()
	c.Out.Release()
}

func TestABlockThatAnInterruptedPassWroteIsWrittenAgainWhenTheSourceChangesBack(t *testing.T) {
	t.Parallel()
	for _, verb := range []string{"sync", "resume"} {
		testbed.Case(t, verb, func(b *testbed.Bed) {
			c := fixture.FinishedCopy(b, 8*MiB)
			original := b.Peek(c.Src, 2*MiB, 3*MiB)
			b.Poke(c.Src, 2*MiB, b.Noise(3*MiB))
			killAfterAWrite(c, 2*MiB)
			if verb == "sync" {
				b.Poke(c.Src, 2*MiB, original)
			}
			b.Run(testbed.OK, verb)
			b.Same(c.Src, c.Dst)
			b.Run(testbed.OK, "verify")
		})
	}
}

func TestDestinationIsZeroHoldsForTheFirstPassAlone(t *testing.T) {
	b := testbed.Parallel(t)
	// The promise is true of the first 4 MiB, which is all that the first pass copies.
	src, dst := b.Dense(4*MiB), b.Dense(8*MiB)
	b.Poke(dst, 0, make([]byte, 4*MiB))
	b.Run(testbed.OK, "run", "--destination-is-zero", src, b.Export(dst).URI)
	for i, flags := range [][]string{nil, {"--destination-is-zero"}} {
		b.Poke(src, int64(2*i)*MiB, make([]byte, MiB+8*KiB))
		b.Must(os.Truncate(src, b.Size(src)+2*MiB))
		b.Run(testbed.OK, "sync", flags...)
		b.Same(src, dst)
	}
}

func TestSyncTakesAGrownSourceIfThereIsRoomAndRefusesAShrunkOne(t *testing.T) {
	t.Parallel()
	const before, after = 2*MiB + 1000, 4*MiB + 77
	for name, tc := range map[string]struct {
		room, size int64 // no room means a file
		code       int
		says       string
	}{
		"a file grows":        {0, after, testbed.OK, ""},
		"an export with room": {5 * MiB, after, testbed.OK, ""},
		"an export without":   {3 * MiB, after, testbed.Refused, "grown"},
		"shrunk":              {0, MiB, testbed.Refused, "shrunk"},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			src, dst := b.Dense(before), b.Dense(tc.room)
			destination := dst
			if tc.room > 0 {
				destination = b.Export(dst).URI
			}
			b.Run(testbed.OK, "run", src, destination)
			b.Poke(src, after-5000, b.Noise(5000))
			b.Must(os.Truncate(src, tc.size))
			unchanged := b.Watch(dst)
			b.Run(tc.code, "sync").Says(tc.says)
			if tc.code == testbed.OK {
				b.Same(src, dst)
			} else {
				unchanged()
			}
			b.Run(testbed.OK, "verify")
		})
	}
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
