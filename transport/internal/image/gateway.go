package image

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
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
		return fmt.Errorf("the web server's reply has broken off: %w", err)
	}
	return nil
}
