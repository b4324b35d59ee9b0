package image

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"math"
	"net/http"
	"strconv"
	"time"
)

// relay is a subprocess.Gateway between nbdkit's curl plugin and the web. The plugin
// takes whatever body comes for the range that it asked for, so a server or a cache
// that sent the whole file would put the file's start in every place.
func (o *origin) relay(w http.ResponseWriter, r *http.Request, complain func(error)) {
	w.Header().Set("Accept-Ranges", "bytes")
	if r.Method == http.MethodHead {
		w.Header().Set("Content-Length", strconv.FormatInt(o.size, 10))
		return
	}
	var first, last int64
	if _, err := fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last); err != nil || first < 0 || first > min(last, o.size-1) {
		w.WriteHeader(http.StatusRequestedRangeNotSatisfiable)
		return
	}
	last = min(last, o.size-1)
	for at := first; at <= last; {
		body, n, err := o.read(r.Context(), at, last)
		if err != nil && at == first {
			complain(err)
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		if err == nil {
			if at == first {
				w.Header().Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", first, last, o.size))
				w.Header().Set("Content-Length", strconv.FormatInt(last-first+1, 10))
				w.WriteHeader(http.StatusPartialContent)
			}
			err = pass(w, body, n)
		}
		if err != nil {
			complain(err)
			return // short of its length, which ends the connection and fails the read
		}
		at += n
	}
}

func pass(w io.Writer, body io.ReadCloser, n int64) error {
	defer func() { _ = body.Close() }()
	if _, err := io.CopyN(w, body, n); err != nil {
		return fmt.Errorf("the web server's reply has broken off: %s", err.Error()) // no io.EOF, which would pass for the file's end
	}
	return nil
}

// fetch writes the file's bytes from start up to end, in as many requests as the server needs.
func (o *origin) fetch(ctx context.Context, w io.Writer, start, end int64) error {
	for start < end {
		body, n, err := o.read(ctx, start, end-1)
		if err == nil {
			err = pass(w, body, n)
		}
		if err != nil {
			return err
		}
		start += n
	}
	return nil
}

// originReader reads within the file until its context ends.
type originReader struct {
	ctx  context.Context
	file *origin
}

func (r originReader) ReadAt(p []byte, offset int64) (int, error) {
	var got bytes.Buffer
	err := r.file.fetch(r.ctx, &got, offset, offset+int64(len(p)))
	return copy(p, got.Bytes()), err
}

// download returns the whole file. It fails if no byte has moved for timeout, unless that is zero.
func (o *origin) download(ctx context.Context, timeout time.Duration) io.ReadCloser {
	reader, writer := io.Pipe()
	go func() {
		ctx, cancel := context.WithCancelCause(ctx)
		defer cancel(nil)
		w := &watchedWriter{Writer: writer, timeout: cmp.Or(timeout, math.MaxInt64)}
		w.alarm = time.AfterFunc(w.timeout, func() { cancel(silence(timeout)) })
		defer w.alarm.Stop()
		_ = writer.CloseWithError(o.fetch(ctx, w, 0, o.size)) // it never fails
	}()
	return reader
}

// watchedWriter puts off an alarm with each write.
type watchedWriter struct {
	io.Writer
	alarm   *time.Timer
	timeout time.Duration
}

func (w *watchedWriter) Write(p []byte) (int, error) {
	w.alarm.Reset(w.timeout)
	return w.Writer.Write(p)
}
