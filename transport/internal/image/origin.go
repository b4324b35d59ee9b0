package image

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"sync/atomic"
	"time"

	"nbdcpy/transport/internal/driver"
)

const maxRedirects = 10

var errNoRanges = errors.New("the web server does not take range requests: download the file first, or pipe it in")

// origin is a file on a web server, for one generation.
type origin struct {
	url    string
	client http.Client
	size   int64
	// first is the file's time as it was opened, or 0 if it has none, and latest the last one that differed.
	first  int64
	latest atomic.Int64
}

// openOrigin learns the file's size. Its errors never hold the URL.
func openOrigin(g *driver.Generation, address string, timeout time.Duration) (*origin, error) {
	o := &origin{url: address, client: http.Client{
		Transport:     &http.Transport{Proxy: http.ProxyFromEnvironment, DisableCompression: true, MaxIdleConnsPerHost: driver.MaxConnections},
		CheckRedirect: follow,
	}}
	context.AfterFunc(g.Ctx, o.client.CloseIdleConnections)
	ctx := httptrace.WithClientTrace(g.Ctx, &httptrace.ClientTrace{ConnectDone: func(_, _ string, err error) { g.Accepted.CompareAndSwap(false, err == nil) }})
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, timeout, silence(timeout))
		defer cancel()
	}
	reply, err := o.ask(ctx, http.MethodGet, "bytes=0-0")
	if err != nil {
		return nil, err
	}
	_ = reply.Body.Close()
	switch part, isPart := partOf(reply); {
	case isPart:
		o.size = part.size
	case reply.StatusCode == http.StatusOK && (reply.ContentLength == 0 || reply.ContentLength == 1):
		o.size = reply.ContentLength
	case reply.StatusCode == http.StatusOK:
		return nil, errNoRanges
	default: // the file may be empty, its trouble may pass, or its server may give the size only for HEAD
		refusal := statusError(reply)
		if reply, err = o.ask(ctx, http.MethodHead, ""); err != nil {
			return nil, refusal
		}
		if _ = reply.Body.Close(); reply.StatusCode != http.StatusOK || reply.ContentLength < 0 {
			return nil, refusal
		}
		o.size = reply.ContentLength
	}
	o.first = modified(reply)
	o.latest.Store(o.first)
	return o, nil
}

func silence(timeout time.Duration) error {
	return fmt.Errorf("it was silent for %v", timeout)
}

func follow(next *http.Request, earlier []*http.Request) error {
	next.Header.Del("Referer") // it would carry the URL's secrets
	if len(earlier) > maxRedirects {
		return fmt.Errorf("it redirects more than %d times", maxRedirects)
	}
	return nil
}

func (o *origin) ask(ctx context.Context, method, bytes string) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, method, o.url, nil)
	if err != nil {
		return nil, errors.New("the URL is malformed")
	}
	request.Header.Set("User-Agent", "nbdcpy")
	if bytes != "" {
		request.Header.Set("Range", bytes)
	}
	reply, err := o.client.Do(request)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return nil, fmt.Errorf("cannot reach the web server %s: %s", driver.Printable(request.URL.Host), driver.Printable(driver.Reason(failure.Err).Error()))
	}
	return reply, err
}

// read asks for the bytes from first to last, and returns a body that starts with the
// first n of them. A server may send fewer than it was asked for.
func (o *origin) read(ctx context.Context, first, last int64) (body io.ReadCloser, n int64, err error) {
	reply, err := o.ask(ctx, http.MethodGet, fmt.Sprintf("bytes=%d-%d", first, last))
	if err != nil {
		return nil, 0, err
	}
	got, isPart := partOf(reply)
	whole := reply.StatusCode == http.StatusOK
	if whole {
		got = part{0, reply.ContentLength - 1, reply.ContentLength}
	} else if reply.StatusCode == http.StatusPartialContent && reply.Header.Get("Content-Range") == "" && reply.ContentLength == last-first+1 {
		got, isPart = part{first, last, o.size}, true // a lax server, whose length at least is right
	}
	if at := modified(reply); (isPart || whole) && at != 0 && at != o.first {
		o.latest.Store(at)
	}
	switch {
	case !isPart && !whole:
		err = statusError(reply)
	case whole && (first > 0 || got.size < 0):
		err = errors.New("the web server has ignored a range request")
	case got.size != o.size:
		err = fmt.Errorf("the file on the web server has changed: it has %d bytes, and had %d", got.size, o.size)
	case got.first != first:
		err = fmt.Errorf("the web server sends byte %d in place of byte %d", got.first, first)
	default:
		return reply.Body, min(got.last, last) - first + 1, nil
	}
	_ = reply.Body.Close()
	return nil, 0, err
}

// part is a Content-Range.
type part struct{ first, last, size int64 }

func partOf(reply *http.Response) (p part, valid bool) {
	_, err := fmt.Sscanf(reply.Header.Get("Content-Range"), "bytes %d-%d/%d", &p.first, &p.last, &p.size)
	return p, err == nil && reply.StatusCode == http.StatusPartialContent && 0 <= p.first && p.first <= p.last && p.last < p.size
}

func statusError(reply *http.Response) error {
	if reply.StatusCode == http.StatusPartialContent {
		return errors.New("the web server does not say which part of how many bytes it sends")
	}
	return fmt.Errorf("the web server answers HTTP %d %s", reply.StatusCode, http.StatusText(reply.StatusCode))
}

// modified returns the file's time in nanoseconds, or 0. That of another host does
// not count: a server may send each request to another mirror.
func modified(reply *http.Response) int64 {
	asked := reply.Request
	for asked.Response != nil {
		asked = asked.Response.Request
	}
	at, err := http.ParseTime(reply.Header.Get("Last-Modified"))
	if err != nil || asked.URL.Hostname() != reply.Request.URL.Hostname() {
		return 0
	}
	return at.UnixNano()
}
