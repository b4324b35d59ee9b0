package image

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"

	"nbdcpy/transport/internal/image/layout"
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
		body, n, err := o.readKept(r.Context(), at, last)
		if (isDamage(err) || errors.Is(err, errChanged)) && o.watched.Load() { // a failed read would pass for a bad sector
			o.leave(err)
			complain(err)
			<-r.Context().Done()
		}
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

// keepHead reads the bytes by which an image can name other files. From then on our
// checks and QEMU get those same bytes, whatever the server would send next.
func (o *origin) keepHead(ctx context.Context) error {
	var head bytes.Buffer
	err := o.fetch(ctx, &head, o.headAt, min(o.size, o.headAt+layout.HeadBytes))
	o.head = head.Bytes()
	return err
}

// readKept is read, but takes the head from memory, and what has been checked from there.
func (o *origin) readKept(ctx context.Context, first, last int64) (body io.ReadCloser, n int64, err error) {
	if end := min(last+1, o.headAt+int64(len(o.head))); o.headAt <= first && first < end {
		return io.NopCloser(bytes.NewReader(o.head[first-o.headAt : end-o.headAt])), end - first, nil
	}
	if !o.checked.Has(first - o.headAt) {
		return o.read(ctx, first, last)
	}
	data, err := o.checked.From(first - o.headAt)
	return io.NopCloser(bytes.NewReader(data)), min(int64(len(data)), last+1-first), err
}

func pass(w io.Writer, body io.ReadCloser, n int64) error {
	defer func() { _ = body.Close() }()
	if _, err := io.CopyN(w, body, n); err != nil {
		return brokenOff(err)
	}
	return nil
}

// fetch writes the file's bytes from start up to end, in as many requests as the server needs.
func (o *origin) fetch(ctx context.Context, w io.Writer, start, end int64) error {
	for start < end {
		body, n, err := o.readKept(ctx, start, end-1)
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
