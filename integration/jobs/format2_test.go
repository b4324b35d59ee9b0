package jobs

import (
	"path/filepath"
	"slices"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

// testdata/format2.tar.gz is the journal of a copy of format1Source's first 15 MiB, with
// --used and --blkhash. A byte then changed in each of ten blocks, and a sync with their
// list was killed after six. Like that of format 1, it is never made anew.
var format2Confirmed = [][2]int64{{0, 10 * MiB}, {14 * MiB, 2*MiB + 333}}

func TestAnInterruptedJournalOfFormat2IsResumedWithItsLists(t *testing.T) {
	b := testbed.Parallel(t)
	archive, err := filepath.Abs("testdata/format2.tar.gz")
	b.Must(err)
	b.Tool("tar", "--no-same-owner", "-xzf", archive)
	if s := b.Status(); s.State != "interrupted" || s.Pass != 2 || !slices.Equal(s.Confirmed, format2Confirmed) || len(s.Inflight) != 1 {
		b.Fatalf("status: %+v", s)
	}
	c := &fixture.Copy{Bed: b, Src: format1Source(b), Dst: b.Blank(format1Size)}
	for n := int64(4); n < 14; n++ {
		if n == 10 {
			b.Poke(c.Dst, 0, b.Peek(c.Src, 0, 15*MiB))
		}
		at := n*MiB + 4*KiB
		b.Poke(c.Src, at, []byte{^b.Peek(c.Src, at, 1)[0]})
	}
	want := b.Blank(format1Size)
	b.Poke(want, 0, b.Peek(c.Src, 0, 15*MiB))
	c.In, c.Out = b.Link(b.Source(c.Src), testbed.Shape{}), b.Link(b.Export(c.Dst), testbed.Shape{})

	// It reads the four blocks that are owed and then all that is used for the hash, and writes whole only the one that was in flight.
	hash := c.Moves(4+15, 1, testbed.OK, "resume", "--rate=0", "--source", c.In.URI, "--destination", c.Out.URI).Stdout()
	if b.Same(want, c.Dst); hash != b.Exec("--blkhash", want, "null:").Expect(testbed.OK).Stdout() {
		t.Errorf("the blkhash is %q", hash)
	}
	b.Run(testbed.OK, "verify")
}
