package export

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"

	"nbdcpy/journal"
	"nbdcpy/nbd"
	"nbdcpy/scheduler"
)

// maxPieces bounds the requests that one call has with the loop at a time. The blocks
// of a long zero wait for flushes and syncs, which those many can share.
const maxPieces = 256

// backend turns a client's commands into requests to the job's loop.
type backend struct {
	job    *journal.Job
	submit func(*scheduler.Request)
	asked  *atomic.Int64 // counts the requests that are with the loop
}

// piece is a request and the means to wait for it.
type piece struct {
	request scheduler.Request
	done    chan struct{}
	signal  func(*scheduler.Request)
}

var pieces = sync.Pool{New: func() any {
	p := &piece{done: make(chan struct{}, 1)}
	p.signal = func(*scheduler.Request) { p.done <- struct{}{} }
	return p
}}

func (b *backend) start(request scheduler.Request) *piece {
	p := pieces.Get().(*piece)
	p.request, p.request.Done = request, p.signal
	b.asked.Add(1)
	b.submit(&p.request)
	return p
}

// wait heeds no context: the request's buffer is the loop's until it answers,
// which it does at the latest when it stops.
func (b *backend) wait(p *piece) scheduler.Request {
	<-p.done
	b.asked.Add(-1)
	answered := p.request
	p.request = scheduler.Request{}
	pieces.Put(p)
	return answered
}

// cut submits whole a block at a time, and returns the first error.
func (b *backend) cut(ctx context.Context, whole scheduler.Request) (err error) {
	out := make([]*piece, 0, 2) // oldest first; a read or a write has no more
	finish := func() {
		err, out = cmp.Or(err, b.wait(out[0]).Err), out[1:]
	}
	for offset, end := whole.Offset, whole.Offset+whole.Length; offset < end; {
		if len(out) == maxPieces {
			finish()
		}
		if err = cmp.Or(err, ctx.Err()); err != nil {
			break
		}
		part := whole
		part.Offset, part.Length = offset, min(end, b.job.Origin(b.job.BlockAt(offset)+1))-offset
		if whole.Buf != nil {
			part.Buf = whole.Buf[offset-whole.Offset:][:part.Length]
		}
		out = append(out, b.start(part))
		offset += part.Length
	}
	for len(out) > 0 {
		finish()
	}
	return err
}

func (b *backend) ReadAt(ctx context.Context, p []byte, offset int64) error {
	return b.cut(ctx, scheduler.Request{Command: scheduler.Read, Offset: offset, Length: int64(len(p)), Buf: p})
}

func (b *backend) WriteAt(ctx context.Context, p []byte, offset int64) error {
	return b.cut(ctx, scheduler.Request{Command: scheduler.Write, Offset: offset, Length: int64(len(p)), Buf: p})
}

func (b *backend) Zero(ctx context.Context, offset, length int64, noHole bool) error {
	return b.cut(ctx, scheduler.Request{Command: scheduler.Zero, Offset: offset, Length: length, NoHole: noHole})
}

// Trim zeroes, so that the range reads the same on every connection and after a resume.
func (b *backend) Trim(ctx context.Context, offset, length int64) error {
	return b.Zero(ctx, offset, length, false)
}

func (b *backend) Flush(context.Context) error {
	return b.wait(b.start(scheduler.Request{Command: scheduler.Flush})).Err
}

func (b *backend) Extents(_ context.Context, offset, length int64) ([]nbd.Extent, error) {
	answered := b.wait(b.start(scheduler.Request{Command: scheduler.Map, Offset: offset, Length: length}))
	extents := make([]nbd.Extent, len(answered.Extents))
	for i, extent := range answered.Extents {
		extents[i] = nbd.Extent(extent)
	}
	return extents, answered.Err
}
