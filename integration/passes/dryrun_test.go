package passes

import (
	"reflect"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

func expectMeasure(b *testbed.Bed, size, data int64, verb string, args ...string) {
	b.Helper()
	type measure struct {
		Size int64 `json:"size_bytes"`
		Data int64 `json:"data_bytes"`
	}
	lines := testbed.DecodeLines[measure](b, b.Run(testbed.OK, verb, append([]string{"--dry-run", "--json"}, args...)...).Stdout())
	if got, want := lines[len(lines)-1], (measure{size, data}); got != want {
		b.Errorf("%s %v measures %v, want %v", verb, args, got, want)
	}
}

func TestADryRunCountsTheDataAndLeavesNothing(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Blank(TiB), b.Path(".img")
	b.Poke(src, 5*GiB+4*KiB, b.Noise(MiB+4*KiB))
	for _, verb := range []string{"run", "sync", "serve"} {
		expectMeasure(b, TiB, MiB+4*KiB, verb, src, dst)
	}
	expectMeasure(b, TiB, MiB+4*KiB, "run", "-O", "qcow2", b.Source(src).URI, dst)
	expectMeasure(b, 3*GiB, 3*GiB, "run", "--no-extents", "--length=3G", src, dst)
	expectMeasure(b, TiB, 100, "run", "--used", b.File(".txt", "0 1G\n5368713216 100\n"), src, dst)
	b.Exec("--dry-run", src, dst).Expect(testbed.OK).Says("1.0 MiB of data")
	if testbed.Exists(dst) || testbed.Exists(b.Journal) {
		t.Error("the destination or the journal was made")
	}
	b.Exec("status").Expect(testbed.NoJob)
}

func TestADryRunMakesTheChecksOfTheCopy(t *testing.T) {
	b := testbed.Parallel(t)
	src := b.Dense(2 * MiB)
	b.Run(testbed.Refused, "run", "--dry-run", src, b.Export(b.Blank(MiB)).URI).Says("too small")
	b.Run(testbed.Refused, "run", "--dry-run", src, b.Source(b.Blank(2*MiB)).URI).Says("read-only")
	b.Run(testbed.Refused, "run", "--dry-run", "--no-clobber", src, b.Dense(MiB))
}

func TestADryRunLeavesAJobAsItWas(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.FinishedCopy(b, 4*MiB)
	b.Spoil(c.Src, MiB)
	before, history, unchanged := b.Status(), b.Run(testbed.OK, "log").Stdout(), b.Watch(c.Dst)
	expectMeasure(b, 4*MiB, 4*MiB, "sync")
	expectMeasure(b, 4*MiB, 5000, "sync", "--changed", b.File(".txt", "1M 5000\n"))
	expectMeasure(b, 4*MiB, 0, "resume")
	expectMeasure(b, 4*MiB, 4*MiB, "run", "--restart", c.In.URI, c.Out.URI)
	b.Run(testbed.Refused, "run", "--dry-run", c.In.URI, c.Out.URI).Says("already holds a job")
	b.Run(testbed.Differs, "sync", "--dry-run", "--destination", b.Export(b.Dense(4*MiB)).URI)
	if unchanged(); !reflect.DeepEqual(b.Status(), before) || b.Run(testbed.OK, "log").Stdout() != history {
		t.Errorf("the job has changed from %+v to %+v", before, b.Status())
	}
}

func TestADryRunDoesNotRewriteAnImagesBitmaps(t *testing.T) {
	b := testbed.Parallel(t)
	image := b.Path(".qcow2")
	b.Tool("qemu-img", "create", "-f", "qcow2", image, "1M")
	b.Tool("qemu-img", "bitmap", "--add", image, "b")
	defer b.Watch(image)()
	expectMeasure(b, MiB, MiB, "sync", "-O", "qcow2", b.Dense(MiB), image)
}
