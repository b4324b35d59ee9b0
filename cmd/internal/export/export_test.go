package export

import (
	"bytes"
	"context"
	"errors"
	"net"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
)

const block = 16 << 10

// skewed has its block boundaries 1000 bytes before each multiple of block.
var skewed = journal.Job{Length: 1000 * block, BlockSize: block, Disks: [2]journal.Disk{1: {Offset: 1000}}}

func TestRequestsAreCutAtTheJobsBlockBoundaries(t *testing.T) {
	var got [][2]int64
	b := backend{job: &skewed, asked: new(atomic.Int64), submit: func(r *scheduler.Request) {
		got = append(got, [2]int64{r.Offset, r.Length})
		copy(r.Buf, bytes.Repeat([]byte{byte(len(got))}, block))
		r.Done(r)
	}}
	p := make([]byte, 2*block)
	if err := b.ReadAt(t.Context(), p, 0); err != nil {
		t.Fatal(err)
	}
	if want := [][2]int64{{0, block - 1000}, {block - 1000, block}, {2*block - 1000, 1000}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	want := slices.Concat(bytes.Repeat([]byte{1}, block-1000), bytes.Repeat([]byte{2}, block), bytes.Repeat([]byte{3}, 1000))
	if !bytes.Equal(p, want) {
		t.Error("the pieces did not fill their own parts of the buffer")
	}
}

func TestALargeZeroKeepsFewPiecesOutAndWaitsForAllOfThemOnFailure(t *testing.T) {
	for _, failAt := range []int64{-1, 100} {
		var out, zeroed atomic.Int64
		b := backend{job: &skewed, asked: new(atomic.Int64), submit: func(r *scheduler.Request) {
			if out.Add(1) > maxPieces {
				t.Error("too many pieces are out")
			}
			go func() {
				if zeroed.Add(r.Length); skewed.BlockAt(r.Offset) == failAt {
					r.Err = syscall.ENOSPC
				}
				out.Add(-1)
				r.Done(r)
			}()
		}}
		err := b.Trim(t.Context(), 0, skewed.Length)
		if failed := failAt >= 0; errors.Is(err, syscall.ENOSPC) != failed || (zeroed.Load() == skewed.Length) == failed || out.Load() != 0 {
			t.Errorf("failing block %d: %v after %d bytes, with %d pieces out", failAt, err, zeroed.Load(), out.Load())
		}
	}
}

func TestABufferIsNotGivenBackBeforeTheLoopHasAnswered(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	var answered atomic.Bool
	b := backend{job: &skewed, asked: new(atomic.Int64), submit: func(r *scheduler.Request) {
		cancel()
		go func() {
			answered.Store(true)
			r.Done(r)
		}()
	}}
	if err := b.WriteAt(ctx, make([]byte, block), 0); !errors.Is(err, context.Canceled) || !answered.Load() {
		t.Errorf("%v, answered %v", err, answered.Load())
	}
}

func TestOnlyLoopbackIsAdmittedWithoutProtection(t *testing.T) {
	for address, want := range map[string]bool{"127.0.0.1": true, "::1": true, "0.0.0.0": false, "::": false, "": false, "192.0.2.1": false} {
		if ip := net.ParseIP(address); (admit(ip, false) == nil) != want || admit(ip, true) != nil {
			t.Errorf("%q is judged wrongly", address)
		}
	}
}
