package image

import (
	"context"
	"net/http"
	"time"
)

const (
	probeTimeout = 2 * time.Second
	maxRedirects = 10
)

// ignoresRanges reports whether a web server answers a request for one byte with the
// whole file. nbdkit believes its Accept-Ranges, and would serve the file's start at
// every offset. Any other trouble is left for nbdkit to meet and describe.
func ignoresRanges(ctx context.Context, url string) bool {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return false
	}
	request.Header.Set("Range", "bytes=0-0")
	request.Close = true
	client := http.Client{Timeout: probeTimeout, CheckRedirect: func(next *http.Request, earlier []*http.Request) error {
		next.Header.Del("Referer") // it would carry the URL's secrets
		if len(earlier) > maxRedirects {
			return http.ErrUseLastResponse
		}
		return nil
	}}
	reply, err := client.Do(request)
	if err != nil {
		return false
	}
	_ = reply.Body.Close()
	return reply.StatusCode == http.StatusOK && (reply.ContentLength > 1 || reply.ContentLength < 0)
}
