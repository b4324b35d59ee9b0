package passes

import (
	"os"
	"slices"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func expectDifferences(b *testbed.Bed, want [][2]int64, args ...string) {
	b.Helper()
	code := testbed.OK
	if len(want) > 0 {
		code = testbed.Differs
	}
	lines := b.JSONLines(b.Exec(append([]string{"verify", "--json"}, args...)...).Expect(code))
	var got [][2]int64
	for _, r := range lines[len(lines)-1].Damaged {
		got = append(got, [2]int64{r.Offset, r.Length})
	}
	if !slices.Equal(got, want) {
		b.Errorf("verify %v lists %v, want %v", args, got, want)
	}
}

func TestVerifyOfTwoDisksListsWhatDiffersAndLeavesNoJob(t *testing.T) {
	b := testbed.Parallel(t)
	src := b.Mixed(6*MiB + 5)
	dst := b.Clone(src)
	uri := b.Source(dst).URI
	expectDifferences(b, nil, src, uri)
	for _, at := range []int64{MiB, 3*MiB - 1, 6*MiB + 4} {
		b.Spoil(dst, at)
	}
	defer b.Watch(src, dst)()
	expectDifferences(b, [][2]int64{{MiB, 2 * MiB}, {6 * MiB, 5}}, src, uri)
	expectDifferences(b, nil, "--source-offset=3M", "--destination-offset=3M", "--length=3M", src, uri)
	b.Exec("verify", src, dst).Expect(testbed.Differs).Says("differs: offset 1048576, length 2097152")
	b.Exec("status").Expect(testbed.NoJob)
}

func TestVerifyOfTwoDisksJudgesSizesAsACopyWouldLeaveThem(t *testing.T) {
	b := testbed.Parallel(t)
	src := b.Dense(2 * MiB)
	dst := b.Clone(src)
	b.Must(os.Truncate(dst, 3*MiB))
	expectDifferences(b, [][2]int64{{2 * MiB, MiB}}, src, dst)
	b.Exec("verify", src, b.Source(dst).URI).Expect(testbed.OK).Says("larger than the source")
	b.Must(os.Truncate(dst, MiB+1))
	expectDifferences(b, [][2]int64{{MiB + 1, MiB - 1}}, src, dst)
	b.Exec("verify", src, b.Path(".absent")).Expect(testbed.Refused)
}

func TestVerifyOfTwoSparseDisksReadsNoHoles(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Blank(TiB), b.Blank(TiB)
	b.Poke(dst, 700*GiB, []byte{1})
	link := b.Link(b.Source(src), testbed.Shape{})
	if expectDifferences(b, [][2]int64{{700 * GiB, MiB}}, link.URI, dst); link.Carried(testbed.ToClient) > MiB {
		t.Errorf("%d bytes were read", link.Carried(testbed.ToClient))
	}
}
