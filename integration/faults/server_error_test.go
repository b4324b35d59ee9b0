package faults

import (
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/scripted"
	"nbdcpy/integration/internal/testbed"
)

func TestTransientErrorsOnBothSidesAreRetried(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		b.Threaded = true
		src, dst := b.Mixed(16*MiB), b.Dense(16*MiB)
		flaky := fixture.ViaNbdkit("--filter=error", "error-rate=5%")
		b.CopyAndCompare(src, dst, "--request-size=64K", flaky(b, src), flaky(b, dst))
	})
}

func TestFailingBlockStatusFallsBackToReading(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Mixed(8*MiB), b.Dense(8*MiB)
	mapless := fixture.ViaNbdkit("--filter=error", "error-extents-rate=1")
	b.CopyAndCompare(src, dst, mapless(b, src), mapless(b, dst))
}

func TestUnreadableRangesAreNarrowedAndTheRestIsCopied(t *testing.T) {
	t.Parallel()
	const size = 8 * MiB
	unreadable := [][2]int64{{MiB + 70*KiB, 512}, {5*MiB - 4*KiB, 12 * KiB}}
	for name, c := range map[string]struct {
		args []string
		bad  [][2]int64
	}{
		"to 4 KiB":                {nil, [][2]int64{{MiB + 68*KiB, 4 * KiB}, {5*MiB - 4*KiB, 12 * KiB}}},
		"to the server's minimum": {testbed.BlockPolicy(64*KiB, MiB), [][2]int64{{MiB + 64*KiB, 64 * KiB}, {5*MiB - 64*KiB, 128 * KiB}}},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			src, dst := b.Dense(size), b.Dense(size)
			rescue := "ddrescue-mapfile=" + b.File(".map", testbed.RescueMap(size, unreadable...))
			source := b.Source(src, append(c.args, "--filter=ddrescue", rescue)...)
			b.Run(testbed.Unfinished, "run", "--retries=1", source.URI, b.Volatile(dst).URI).Says("source", "nbdcpy resume")
			b.Run(testbed.Unfinished, "resume")

			var bad [][2]int64
			at := int64(0)
			for _, r := range b.ConfirmedIsRight(src, dst).Bad {
				bad = append(bad, [2]int64{r.Offset, r.Length})
				b.SameIn(src, dst, [2]int64{at, r.Offset - at})
				at = r.Offset + r.Length
			}
			if !slices.Equal(bad, c.bad) {
				b.Fatalf("bad ranges: %v, want %v", bad, c.bad)
			}
			b.SameIn(src, dst, [2]int64{at, size - at})

			source.Restart(testbed.FileArgs(src)...)
			b.Run(testbed.OK, "resume")
			b.Same(src, dst)
			if s := b.Status(); len(s.Bad) != 0 || s.Error != "" {
				b.Errorf("status: %+v", s)
			}
		})
	}
}

func TestAnEndpointOnWhichEverythingFailsStopsTheJob(t *testing.T) {
	t.Parallel()
	for broken, name := range fixture.SideNames {
		testbed.Case(t, name, func(b *testbed.Bed) {
			// Narrowing a terabyte down page by page would never end.
			args := [2][]string{{"pattern", "size=1T"}, {"memory", "size=1T"}}
			args[broken] = append(args[broken], "--filter=error", "error-rate=1")
			b.Run(testbed.Unfinished, "run", b.Nbdkit(args[0]...).URI, b.Nbdkit(args[1]...).URI).Says(name, "input/output error")
			if s := b.Status(); s.ConfirmedBytes != 0 || s.State != "failed" {
				b.Errorf("status: %+v", s)
			}
		})
	}
}

func TestADestinationThatRefusesWritesStopsTheJobWithTheCause(t *testing.T) {
	t.Parallel()
	for errno, says := range map[string]string{"ENOSPC": "space", "EPERM": "permitted|permission"} {
		testbed.Case(t, errno, func(b *testbed.Bed) {
			c, trigger := fixture.PlainCopy(b), b.Path(".trigger")
			c.DstServer = b.Volatile(c.Dst, "--filter=error", "error="+errno, "error-pwrite-rate=1", "error-pwrite-file="+trigger)
			c.Out.Redirect(c.DstServer)
			c.Hold()
			b.Must(os.WriteFile(trigger, nil, 0o600))
			c.In.Release()
			c.Process.Expect(testbed.Unfinished).Says("destination", says, "nbdcpy resume")
			if s := b.ConfirmedIsRight(c.Src, c.Dst); s.State != "failed" || s.Error == "" {
				b.Errorf("status: %+v", s)
			}
			b.Must(os.Remove(trigger))
			c.Resume()
		})
	}
}

func TestAFileOnAFullDiskIsFinishedOnceThereIsRoom(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		disk := b.Mount("-t", "tmpfs", "-o", "size=4M", "tmpfs")
		src, dst := b.Dense(8*MiB), disk+"/copy.img"
		b.Run(testbed.Unfinished, "run", src, dst).Says("destination", "space")
		b.ConfirmedIsRight(src, dst)
		b.AsRoot("mount", "-o", "remount,size=9M", disk)
		b.Run(testbed.OK, "resume")
		b.Same(src, dst)
	})
}

// failingFlushes drops the cache with each failure, as Linux does, so the next
// flush succeeds over lost data.
func failingFlushes(b *testbed.Bed, image string, failures *atomic.Int64) string {
	return scripted.Start(b, image, scripted.Config{Flags: scripted.CanFlush, Script: func(r *scripted.Request) bool {
		if r.Command != scripted.Flush || failures.Add(-1) < 0 {
			return false
		}
		r.Server().LoseCache()
		r.Send(r.Simple(syscall.EIO))
		return true
	}}).URI
}

func TestTheWritesBeforeAFailedFlushAreDoneAgain(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		src, dst := b.Dense(8*MiB), b.Dense(8*MiB)
		var failures atomic.Int64
		failures.Store(2)
		b.CopyAndCompare(src, dst, "--checkpoint=1ms", src, failingFlushes(b, dst, &failures))
	})
}

func TestAFlushThatKeepsFailingConfirmsNothing(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(3*MiB), b.Dense(3*MiB)
	var failures atomic.Int64
	failures.Store(1 << 40)
	b.Run(testbed.Unfinished, "run", src, failingFlushes(b, dst, &failures)).Says("destination", "flush")
	if s := b.Status(); s.ConfirmedBytes != 0 {
		t.Errorf("status: %+v", s)
	}
	failures.Store(0)
	b.Run(testbed.OK, "resume")
	b.Same(src, dst)
}

func TestAServersMessageIsShownAsText(t *testing.T) {
	b := testbed.Parallel(t)
	src := b.Dense(MiB)
	destination := scripted.Start(b, b.Blank(MiB), scripted.Config{Script: func(r *scripted.Request) bool {
		if r.Command == scripted.Write {
			r.SendError(syscall.ENOSPC, "quota \x1b[2J exceeded")
		}
		return r.Command == scripted.Write
	}})
	for _, p := range []*testbed.Process{b.Run(testbed.Unfinished, "run", src, destination.URI), b.Run(testbed.OK, "status")} {
		if strings.Contains(p.Says("quota").Output(), "\x1b") {
			t.Errorf("an escape sequence got through: %q", p.Output())
		}
	}
}
