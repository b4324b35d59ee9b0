package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"math"
	"net/http"
	"time"

	"nbdcpy/transport/internal/driver"
)

// A download fails after maxFruitless requests in a row that have brought nothing new.
// The pause before each grows by retryStep.
const (
	maxFruitless = 5
	retryStep    = 250 * time.Millisecond
)

// downloadFrom returns the file from start on. When a reply breaks off, or is silent for a
// timeout that is not zero, it asks for the rest. A server without ranges then sends the
// earlier bytes again, which are dropped. Only the file's end gives io.EOF, and another
// version gives errChanged. Only the stamp speaks for the bytes before start. Close may
// interrupt Read.
func (o *origin) downloadFrom(ctx context.Context, timeout time.Duration, start int64) *downloader {
	d := &downloader{file: o, timeout: cmp.Or(timeout, math.MaxInt64), start: start, at: start, end: o.size}
	d.ctx, d.cancel = context.WithCancel(ctx)
	return d
}

type downloader struct {
	file      *origin
	ctx       context.Context
	cancel    context.CancelFunc
	timeout   time.Duration
	patience  time.Duration // the least time for which fruitless requests are repeated
	start, at int64
	end       int64        // of what is asked for
	given     maphash.Hash // of the bytes from start to at, if the file is read inOrder
	reply     *watchedReply
	err       error
}

func (d *downloader) Close() error {
	d.cancel()
	return nil
}

func (d *downloader) Read(p []byte) (int, error) {
	began := time.Now()
	for fruitless := 0; d.err == nil && len(p) > 0; fruitless++ {
		n, err := d.attempt(p)
		status, answered := errors.AsType[httpStatus](err)
		switch {
		case n > 0:
			return n, nil
		case errors.Is(err, io.EOF), errors.Is(err, errChanged), answered && status.final(), fruitless >= maxFruitless && time.Since(began) >= d.patience:
			d.err = err
		default:
			select {
			case <-time.After(time.Duration(min(fruitless, maxFruitless)) * retryStep):
			case <-d.ctx.Done():
				d.err = d.ctx.Err()
			}
		}
	}
	return 0, d.err
}

// attempt makes at most one request.
func (d *downloader) attempt(p []byte) (n int, err error) {
	if d.file.size >= 0 && d.at >= d.file.size {
		return 0, io.EOF
	}
	if d.reply == nil {
		d.reply = watchReply(d.ctx, d.timeout)
		err = d.request()
	}
	if err == nil {
		if n, err = io.ReadAtLeast(d.reply, p, 1); d.file.inOrder {
			_, _ = d.given.Write(p[:n]) // it never fails
		}
		if d.at += int64(n); errors.Is(err, io.EOF) && d.file.size >= 0 {
			err = brokenOff(io.ErrUnexpectedEOF)
		}
	}
	if err != nil || d.reply.left == 0 {
		d.reply.close()
		d.reply = nil
	}
	return n, err
}

// request gives the reply a body that goes on from d.at.
func (d *downloader) request() (err error) {
	r := d.reply
	if !d.file.inOrder {
		r.body, r.left, err = d.file.read(r.ctx, d.at, d.end-1)
		return err
	}
	whole, err := d.file.get(r.ctx, "") //nolint:bodyclose // r owns it
	if err != nil {
		return err
	}
	if r.body, r.left = whole.Body, d.file.size; whole.StatusCode != http.StatusOK {
		return statusError(whole)
	} else if r.left < 0 {
		r.left = math.MaxInt64
	}
	// Such a server may well have no validators, but the bytes themselves show another version.
	var again maphash.Hash
	again.SetSeed(d.given.Seed())
	if _, err = io.CopyN(io.Discard, r, d.start); err == nil {
		_, err = io.CopyN(&again, r, d.at-d.start)
	}
	if errors.Is(err, io.EOF) {
		return brokenOff(io.ErrUnexpectedEOF)
	} else if err == nil && again.Sum64() != d.given.Sum64() {
		d.file.leave(errChanged)
		return errChanged
	}
	return err
}

// watchedReply ends a request once the server is silent. The time between reads is not the server's.
type watchedReply struct {
	ctx     context.Context
	cancel  context.CancelCauseFunc
	alarm   *time.Timer
	timeout time.Duration
	body    io.ReadCloser
	left    int64
}

func watchReply(ctx context.Context, timeout time.Duration) *watchedReply {
	r := &watchedReply{timeout: timeout}
	r.ctx, r.cancel = context.WithCancelCause(ctx)
	r.alarm = time.AfterFunc(timeout, func() { r.cancel(silence(timeout)) })
	return r
}

func (r *watchedReply) Read(p []byte) (int, error) {
	if r.left == 0 {
		return 0, io.EOF
	}
	r.alarm.Reset(r.timeout)
	defer r.alarm.Stop()
	n, err := r.body.Read(p[:min(int64(len(p)), r.left)])
	if r.left -= int64(n); err != nil && !errors.Is(err, io.EOF) {
		err = brokenOff(err)
	}
	return n, err
}

func (r *watchedReply) close() {
	if r.alarm.Stop(); r.body != nil {
		_ = r.body.Close()
	}
	r.cancel(nil)
}

// brokenOff does not wrap its cause, which could pass for the end of the file.
func brokenOff(cause error) error {
	return fmt.Errorf("the web server's reply has broken off: %.400s", driver.Printable(driver.Reason(cause).Error()))
}
