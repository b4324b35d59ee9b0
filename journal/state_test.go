package journal

import (
	"maps"
	"slices"
	"testing"
)

func fold(events ...Event) *State {
	var s State
	for _, e := range events {
		s.Apply(&e)
	}
	return &s
}

func TestInflightIsClaimedMinusConfirmed(t *testing.T) {
	job := testJob(4)
	job.Disks[1].Offset = 512 // so the range has five blocks, two of them partial
	s := fold(Event{Kind: Define, Job: job},
		Event{Kind: Claim, Span: Span{0, 5}},
		Event{Kind: Transition, Span: Span{0, 3}, Stage: Writing},
		Event{Kind: Confirm, Span: Span{0, 2}, Content: Summed},
		Event{Kind: Confirm, Span: Span{4, 5}, Content: Cloned})
	const b = BlockSize
	if got, want := maps.Collect(s.Inflight()), (map[Span]Stage{{2*b - 512, 3*b - 512}: Writing, {3*b - 512, 4*b - 512}: Claimed}); !maps.Equal(got, want) {
		t.Errorf("inflight is %v, want %v", got, want)
	}
	if got, want := slices.Collect(s.ConfirmedRanges()), []Span{{0, 2*b - 512}, {4*b - 512, 4 * b}}; !slices.Equal(got, want) {
		t.Errorf("confirmed is %v, want %v", got, want)
	}
	if s.ConfirmedBytes() != 2*b || s.Complete() {
		t.Errorf("%d bytes confirmed, complete: %t", s.ConfirmedBytes(), s.Complete())
	}
}

func TestANewPassConfirmsOnlyWhatItKeeps(t *testing.T) {
	next := testJob(4)
	next.Pass = 2
	s := fold(define(4)[0],
		Event{Kind: Confirm, Span: Span{0, 2}, Content: Summed},
		Event{Kind: Claim, Span: Span{2, 3}},
		Event{Kind: Define, Job: next},
		Event{Kind: Keep, Span: Span{1, 4}})
	if got := slices.Collect(s.ConfirmedRanges()); !slices.Equal(got, []Span{{BlockSize, 2 * BlockSize}}) {
		t.Fatalf("confirmed is %v", got)
	}
}

func TestAShortenedJobDoesNotCountBlocksBeyondItsEnd(t *testing.T) {
	s := fold(define(4)[0], Event{Kind: Confirm, Span: Span{2, 4}, Content: Summed}, define(2)[0])
	if s.Complete() || s.ConfirmedBytes() != 0 {
		t.Fatalf("%d bytes confirmed, complete: %t", s.ConfirmedBytes(), s.Complete())
	}
}

func TestWitnessesAreSpreadAndRecentUntilAClaimRetiresThem(t *testing.T) {
	for _, blocks := range []int64{1000, 4096, 50_000} {
		s := fold(define(blocks)...)
		for block := range blocks {
			s.Apply(&Event{Kind: Attest, Witness: Witness{Span{block * BlockSize, block*BlockSize + 4096}, Sum{Lo: uint64(block % 10)}}})
		}
		var quarters [4]int
		var count, zero, recent int
		for w := range s.Witnesses.All() {
			block := w.Bytes.Start / BlockSize
			switch count++; {
			case w.Sum == Sum{}:
				zero++
			case block >= blocks-10:
				recent++
			default:
				quarters[block*4/blocks]++
			}
		}
		if count != 32 || zero != 4 || recent < 8 || slices.Min(quarters[:]) == 0 {
			t.Errorf("%d blocks: %d witnesses, %d zero, %d recent, and %v by quarter", blocks, count, zero, recent, quarters)
		}
		s.Apply(&Event{Kind: Claim, Span: Span{blocks / 2, blocks}})
		left := slices.Collect(s.Witnesses.All())
		if len(left) == 0 || slices.ContainsFunc(left, func(w Witness) bool { return w.Bytes.End > blocks/2*BlockSize }) {
			t.Errorf("%d blocks: claiming the second half left %v", blocks, left)
		}
	}
}
