package image

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/pace"
)

const (
	maxRedirects   = 10
	maxHeaderBytes = 256 << 10
	firstByte      = "bytes=0-0"
)

// newClient makes a connection for each request, unless it reuses them.
func newClient(pacer *pace.Pacer, reuses bool) http.Client {
	transport := &http.Transport{
		Proxy: http.ProxyFromEnvironment, DisableCompression: true, MaxIdleConnsPerHost: driver.MaxConnections, MaxResponseHeaderBytes: maxHeaderBytes,
		DisableKeepAlives: !reuses, ForceAttemptHTTP2: true,
	}
	if pacer != nil {
		transport.DialContext = pacer.Dial
	}
	return http.Client{CheckRedirect: follow, Transport: transport}
}

func follow(next *http.Request, earlier []*http.Request) error {
	next.Header.Del("Referer") // it would carry the URL's secrets
	if len(earlier) > maxRedirects {
		return fmt.Errorf("it redirects more than %d times", maxRedirects)
	}
	return nil
}

func silence(timeout time.Duration) error {
	return fmt.Errorf("it was silent for %v", timeout)
}

// ask makes a request, for a range unless bytes is empty.
func ask(ctx context.Context, client *http.Client, method, address, bytes string) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, method, address, nil)
	if err != nil {
		return nil, errors.New("the URL is malformed")
	}
	request.Header.Set("User-Agent", "nbdcpy")
	if bytes != "" {
		request.Header.Set("Range", bytes)
	}
	reply, err := client.Do(request)
	failure, failed := errors.AsType[*url.Error](err)
	if !failed {
		return reply, err
	}
	host, why := request.URL.Host, driver.Reason(failure.Err).Error()
	if last, err := url.Parse(failure.URL); err == nil && last.Host != "" {
		host = last.Host
	}
	if strings.Contains(why, "Location") { // net/http quotes the header, signature and all
		why = "its redirect is malformed"
	}
	return nil, fmt.Errorf("cannot reach the web server %.255s: %.400s", driver.Printable(host), driver.Printable(why))
}

func hasFile(reply *http.Response) bool {
	return reply.StatusCode == http.StatusOK || reply.StatusCode == http.StatusPartialContent
}

// part is a Content-Range.
type part struct{ first, last, size int64 }

func partOf(reply *http.Response) (p part, valid bool) {
	_, err := fmt.Sscanf(reply.Header.Get("Content-Range"), "bytes %d-%d/%d", &p.first, &p.last, &p.size)
	return p, err == nil && reply.StatusCode == http.StatusPartialContent && 0 <= p.first && p.first <= p.last && p.last < p.size
}

// sizeInRefusal returns the size of a file that ends before the range.
func sizeInRefusal(reply *http.Response) (size int64, told bool) {
	_, err := fmt.Sscanf(reply.Header.Get("Content-Range"), "bytes */%d", &size)
	return size, err == nil && reply.StatusCode == http.StatusRequestedRangeNotSatisfiable
}

// httpStatus is the error for a reply that has none of the file.
type httpStatus int

func (s httpStatus) Error() string {
	return fmt.Sprintf("the web server answers HTTP %d %s", int(s), http.StatusText(int(s)))
}

// final reports whether the same request will get the same answer.
func (s httpStatus) final() bool {
	return s < http.StatusInternalServerError && s != http.StatusRequestTimeout && s != http.StatusTooManyRequests
}

func statusError(reply *http.Response) error {
	if reply.StatusCode == http.StatusPartialContent {
		return errors.New("the web server does not say which part of how many bytes it sends")
	}
	return httpStatus(reply.StatusCode)
}
