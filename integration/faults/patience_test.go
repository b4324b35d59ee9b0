package faults

import (
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

func TestAServerThatIsSlowToOpenItsDiskGetsTheTimeout(t *testing.T) {
	t.Parallel()
	slow := func(src string) []string {
		return []string{"[", "nbdkit", "-r", "--filter=delay", "--filter=noparallel", "file", src, "delay-open=7", "]"}
	}
	testbed.Case(t, "long enough", func(b *testbed.Bed) {
		src, dst := b.Dense(MiB), b.Blank(MiB)
		b.CopyAndCompare(src, dst, append(slow(src), "-C1", dst)...).Says("waiting.* open its disk")
	})
	testbed.Case(t, "too short", func(b *testbed.Bed) {
		b.Run(testbed.Unreachable, "run", append(slow(b.Dense(MiB)), "--timeout=1s", b.Blank(MiB))...).Says("open(ed)? its disk")
	})
}

// breakMidway starts a slow copy, and has one side fail every request once a block is confirmed.
// outlast waits for that side to be dropped and then for a while, mends it, and expects a right copy.
func breakMidway(b *testbed.Bed, side int, flags ...string) (p *testbed.Process, outlast func(time.Duration)) {
	b.Helper()
	src, dst, broken := b.Dense(32*MiB), b.Blank(32*MiB), b.Path(".flag")
	ends := []string{src, dst}
	ends[side] = b.Export(ends[side], "--filter=error", "error-rate=1", "error-file="+broken).URI
	p = b.Start("run", append(flags, "--rate=2M", ends[0], ends[1])...)
	b.AwaitConfirmed(p, MiB)
	b.Must(os.WriteFile(broken, nil, 0o600))
	return p, func(outage time.Duration) {
		b.Helper()
		p.Until("a new generation", func() bool { return strings.Contains(p.Stderr(), "link lost") })
		lost := time.Now()
		p.Until("the outage to end", func() bool { return time.Since(lost) >= outage })
		b.Must(os.Remove(broken))
		b.Run(testbed.OK, "throttle", "0")
		p.Expect(testbed.OK)
		b.Same(src, dst)
	}
}

func TestASideThatHasWorkedAndThenFailsOnEverythingIsWaitedOut(t *testing.T) {
	t.Parallel()
	for side, name := range fixture.SideNames {
		testbed.Case(t, name+" comes back", func(b *testbed.Bed) {
			_, outlast := breakMidway(b, side)
			outlast(0)
		})
		testbed.Case(t, name+" stays away", func(b *testbed.Bed) {
			p, _ := breakMidway(b, side, "--timeout=500ms")
			p.Expect(testbed.Unfinished).Says(name, "input/output error")
		})
	}
}

func TestADeadAreaCostsFewReadsAndIsSearchedAndFilledLater(t *testing.T) {
	b := testbed.Parallel(t)
	const size, start, island, end = 24 * MiB, 3*MiB + 12*KiB, 8*MiB + 128*KiB, 15*MiB - 20*KiB
	dead := [][2]int64{{start, island - start}, {island + 64*KiB, end - island - 64*KiB}}
	src, dst, log := b.Dense(size), b.Dense(size), b.Path(".log")
	source := b.Source(src, "--filter=log", "--filter=ddrescue", "logfile="+log, "ddrescue-mapfile="+b.File(".map", testbed.RescueMap(size, dead...)))
	b.Run(testbed.Unfinished, "run", source.URI, dst).Says("--fill-bad")
	b.SameIn(src, dst, [2]int64{0, start}, [2]int64{end, size - end})
	requests, err := os.ReadFile(log)
	b.Must(err)
	if failed := strings.Count(string(requests), "return=-1"); failed == 0 || failed > 400 {
		t.Errorf("%d reads failed", failed)
	}

	b.Run(testbed.Unfinished, "resume")
	b.SameIn(src, dst, [2]int64{island, 64 * KiB})

	b.Run(testbed.OK, "resume", "--fill-bad").Says("warning", "zeroes")
	for _, d := range dead {
		b.Poke(src, d[0], make([]byte, d[1]))
	}
	b.Same(src, dst)
	b.Run(testbed.OK, "verify")
	if s := b.Status(); s.State != "complete" || len(s.Bad) != len(dead) {
		t.Errorf("status: %+v", s)
	}
}

func TestDestinationsThatTakeEachClusterOnceAreResumed(t *testing.T) {
	t.Parallel()
	for format, c := range map[string]struct{ options, export string }{
		"qcow2": {"compat=1.1", "driver=compress,file.driver=qcow2,file.file.filename="},
		"vmdk":  {"subformat=streamOptimized", "driver=vmdk,file.filename="},
	} {
		testbed.Case(t, format, func(b *testbed.Bed) {
			src, image := b.Dense(8*MiB), b.Path("."+format)
			b.Poke(src, 8*KiB, make([]byte, 8*KiB)) // part of a cluster is a hole
			b.Tool("qemu-img", "create", "-f", format, "-o", c.options, image, "8M")
			// With so few flushes, much is written and not confirmed when the copy stops.
			p := b.Start("run", "--rate=1M", "--checkpoint=1h", src, "[", "qemu-nbd", "--cache=writethrough", "--image-opts", c.export+image, "]")
			b.Await(p, "two blocks", func(s testbed.Status) bool { return s.WrittenBytes > MiB })
			p.Kill()
			b.AwaitUnlocked(image)
			b.Run(testbed.OK, "resume", "--rate=0")
			b.Tool("qemu-img", "compare", "-f", "raw", "-F", format, src, image)
		})
	}
}

func TestFillingSparesWhatWasCopiedWhileItCouldBeRead(t *testing.T) {
	b := testbed.Parallel(t)
	const size = 4 * MiB
	src, dst := b.Dense(size), b.Dense(size)
	failing := func(bad ...[2]int64) string {
		return "--source=" + b.Source(src, "--filter=ddrescue", "ddrescue-mapfile="+b.File(".map", testbed.RescueMap(size, bad...))).URI
	}
	first, grown, later := [2]int64{MiB + 64*KiB, 8 * KiB}, [2]int64{MiB + 56*KiB, 32 * KiB}, [2]int64{3*MiB + 8*KiB, 4 * KiB}
	want := b.Clone(src)
	b.Poke(want, first[0], make([]byte, first[1]))

	b.Run(testbed.Unfinished, "run", "--retries=0", strings.TrimPrefix(failing(first), "--source="), dst)
	b.Run(testbed.Unfinished, "resume", failing(grown))
	b.Run(testbed.OK, "resume", "--fill-bad").Says("8192 unreadable bytes are zeroes", "24576 unreadable bytes keep")
	b.Same(want, dst)
	b.Run(testbed.OK, "verify")

	b.Run(testbed.Unfinished, "sync", failing(grown, later))
	b.Run(testbed.OK, "resume", "--fill-bad").Says("8192 unreadable bytes are zeroes", "28672 unreadable bytes keep")
	b.Same(want, dst)
	b.Run(testbed.OK, "verify")
	b.Run(testbed.OK, "status").Says("28(.0)? KiB of it was copied")

	b.Run(testbed.OK, "sync", "--source", src)
	if b.Same(src, dst); len(b.Status().Bad) > 0 {
		t.Errorf("status: %+v", b.Status())
	}
}

func TestASyncByBitmapTriesFilledRangesAgain(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst, image := b.Dense(2*MiB), b.Path(".img"), b.Path(".qcow2")
	b.Tool("qemu-img", "convert", "-O", "qcow2", src, image)
	b.Tool("qemu-img", "bitmap", "--add", image, "since")
	failing := b.Source(src, "--filter=ddrescue", "ddrescue-mapfile="+b.File(".map", testbed.RescueMap(2*MiB, [2]int64{MiB, 8 * KiB})))
	b.Run(testbed.OK, "run", "--fill-bad", failing.URI, dst)
	b.Run(testbed.OK, "sync", "--bitmap=since", "-f", "qcow2", "--source", image)
	b.Same(src, dst)
}

func TestNoResumeIsAdvisedForAClusterThatIsTakenForGood(t *testing.T) {
	b := testbed.Parallel(t)
	src, image := b.Dense(2*MiB), b.Path(".vmdk")
	create := func() { b.Tool("qemu-img", "create", "-f", "vmdk", "-o", "subformat=streamOptimized", image, "2M") }
	create()
	b.QemuIO("vmdk", image, "write -P 1 64k 64k", "write -P 1 1M 64k")
	said := b.Run(testbed.Unfinished, "run", "--retries=1", "-O", "vmdk", src, image).Says("allocated cluster", "make it anew").Output()
	if s := b.Status(); s.Next != "" || strings.Contains(said, "nbdcpy resume") {
		t.Errorf("status advises %q after:\n%s", s.Next, said)
	}
	b.Run(testbed.OK, "status").Says("Blocked .*neither")
	create()
	b.Run(testbed.OK, "run", "--restart", "-O", "vmdk", src, image)
	b.Tool("qemu-img", "compare", "-f", "raw", "-F", "vmdk", src, image)
}

func TestGiveUpAfterNeverOutlastsTenTimeoutsOfErrors(t *testing.T) {
	_, outlast := breakMidway(testbed.Parallel(t), 0, "--retries=0", "--timeout=500ms", "--give-up-after=never")
	outlast(10 * time.Second)
}

func TestProgressGoesOnWhileZeroesAreSlow(t *testing.T) {
	b := testbed.Parallel(t)
	b.Threaded = true
	src := b.Blank(12 * GiB)
	b.Poke(src, 0, b.Noise(4*MiB))
	// The data is done long before the zeroes are.
	dst := b.Nbdkit("--filter=noextents", "--filter=delay", "memory", "12G", "delay-zero=600ms")
	p := b.Start("run", "-q", "--progress=1", "--checkpoint=20ms", src, dst.URI)
	step := regexp.MustCompile(`(?m)^([1-8]?\d|9[0-7])/100`)
	p.Until("five steps short of the end", func() bool { return len(step.FindAllString(p.Stdout(), -1)) >= 5 })
}
