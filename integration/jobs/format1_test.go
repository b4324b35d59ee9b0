package jobs

import (
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

// testdata/format1.tar.gz is the journal of a copy of format1Source, as format 1
// was first written. The job was killed, resumed, lost a link, met an
// unreadable page and was killed again. Users have such journals, so it is never
// made anew: a later format gets a fixture of its own beside it.
const format1Size = 16*MiB + 333

var (
	format1Confirmed = [][2]int64{{0, 5 * MiB}, {6 * MiB, 6 * MiB}}
	format1Bad       = [2]int64{5*MiB + 8*KiB, 4 * KiB}
)

// format1Source has a generator of its own, because the test bed's may change.
func format1Source(b *testbed.Bed) string {
	data := make([]byte, format1Size)
	_, err := rand.NewChaCha8([32]byte{1}).Read(data)
	b.Must(err)
	clear(data[2*MiB-500 : 4*MiB])
	image := b.Blank(format1Size)
	b.Poke(image, 0, data)
	return image
}

func TestAnInterruptedJournalOfFormat1IsResumedWithoutRecopying(t *testing.T) {
	b := testbed.Parallel(t)
	archive, err := filepath.Abs("testdata/format1.tar.gz")
	b.Must(err)
	b.Tool("tar", "--no-same-owner", "-xzf", archive)
	s := b.Status()
	if s.State != "interrupted" || s.SizeBytes != format1Size || !slices.Equal(s.Confirmed, format1Confirmed) || len(s.Inflight) == 0 ||
		len(s.Bad) != 1 || [2]int64{s.Bad[0].Offset, s.Bad[0].Length} != format1Bad {
		b.Fatalf("status: %+v", s)
	}
	b.Run(testbed.OK, "log").Says("bad range", "resumed", "reconnected")

	c := &fixture.Copy{Bed: b, Src: format1Source(b), Dst: b.Dense(format1Size)}
	for _, r := range format1Confirmed {
		b.Poke(c.Dst, r[0], b.Peek(c.Src, r[0], r[1]))
	}
	c.In, c.Out = b.Link(b.Source(c.Src), testbed.Shape{}), b.Link(b.Export(c.Dst), testbed.Shape{})
	// The witnesses still tell the disks from others, and the checksums still hold.
	b.Run(testbed.Differs, "resume", "--source", b.Dense(format1Size), "--destination", c.Out.URI)
	owed := (format1Size - s.ConfirmedBytes) / MiB
	c.Moves(owed, owed, testbed.OK, "resume", "--source", c.In.URI, "--destination", c.Out.URI)
	b.Same(c.Src, c.Dst)
	b.Run(testbed.OK, "verify")
}
