package image

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"strings"
	"sync/atomic"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/image/wrapper"
)

var errNoRanges = errors.New("the web server does not take range requests, which this format needs: download the file first")

// origin is one version of a file on a web server, for one generation. It never gives a
// byte of a reply that shows another version. Its errors never hold a URL.
type origin struct {
	version
	// inOrder says that the server has no ranges, so only downloadFrom works. Only then can the size be -1.
	inOrder bool

	url       string
	address   atomic.Pointer[string] // to which url has led
	resolving chan struct{}          // is full while url is followed again
	client    http.Client
	fresh     http.Client // reuses no connection, so a balancer chooses anew
	// balanced says that the version has come back after a reply with another ETag.
	balanced atomic.Bool
	// gone ends, with the cause, once the version cannot be had.
	gone  context.Context
	leave context.CancelCauseFunc
	// watched says that the generation then ends too.
	watched atomic.Bool
	// gave says that the version has outlasted the first reply.
	gave atomic.Bool
	// head is the start of the image, which lies at headAt, if keepHead has read it.
	head   []byte
	headAt int64
	// checked, if set, has that image as it was held against a manifest.
	checked *wrapper.Cache
}

func newOrigin(g *driver.Generation, address string) *origin {
	o := &origin{url: address, resolving: make(chan struct{}, 1), client: newClient(g.Side.Pacer, true), fresh: newClient(g.Side.Pacer, false)}
	o.gone, o.leave = context.WithCancelCause(context.Background())
	context.AfterFunc(g.Ctx, o.client.CloseIdleConnections)
	return o
}

// opening is the context of a generation's first requests.
func opening(g *driver.Generation, timeout time.Duration) (context.Context, context.CancelFunc) {
	ctx := httptrace.WithClientTrace(g.Ctx, &httptrace.ClientTrace{ConnectDone: func(_, _ string, err error) { g.Accepted.CompareAndSwap(false, err == nil) }})
	if timeout <= 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeoutCause(ctx, timeout, silence(timeout))
}

// openOrigin follows the address, and pins the version that it finds there.
func openOrigin(g *driver.Generation, address string, timeout time.Duration) (*origin, error) {
	o := newOrigin(g, address)
	ctx, cancel := opening(g, timeout)
	defer cancel()
	reply, err := ask(ctx, &o.client, http.MethodGet, address, firstByte)
	if err != nil {
		return nil, err
	}
	_ = reply.Body.Close()
	switch _, isPart := partOf(reply); {
	case isPart:
	case reply.StatusCode == http.StatusOK:
		o.inOrder = reply.ContentLength < 0 || reply.ContentLength > 1
	default: // the file may be empty, its trouble may pass, or its server may give the size only for HEAD
		head, err := ask(ctx, &o.client, http.MethodHead, address, "")
		if err == nil {
			_ = head.Body.Close()
		}
		if err == nil && head.StatusCode == http.StatusOK && head.ContentLength >= 0 {
			reply = head
		} else if o.inOrder = strings.HasSuffix(reply.Header.Get("Content-Range"), "/*"); !o.inOrder {
			return nil, statusError(reply)
		}
	}
	o.version = versionOf(reply)
	o.address.Store(new(reply.Request.URL.String()))
	return o, nil
}

// reopen is openOrigin for a later generation. It stays with the same mirror and version for as long as those can be had.
func (o *origin) reopen(g *driver.Generation, timeout time.Duration) (*origin, error) {
	address := o.address.Load()
	if o.gone.Err() != nil || o.size == 0 {
		return openOrigin(g, o.url, timeout)
	}
	if *address == o.url {
		next, err := openOrigin(g, o.url, timeout)
		if err != nil {
			return nil, err
		} else if !o.differsOnlyInTag(next.version) { // as another node's would
			next.balanced.Store(o.balanced.Load() && next.version == o.version)
			return next, nil
		}
	}
	next := newOrigin(g, o.url)
	next.version, next.inOrder = o.version, o.inOrder
	next.address.Store(address)
	next.balanced.Store(o.balanced.Load())
	ctx, cancel := opening(g, timeout/2) // a silent mirror must leave time for another
	defer cancel()
	reply, cause := next.get(ctx, firstByte)
	if cause == nil {
		_ = reply.Body.Close()
		return next, nil
	}
	next, err := openOrigin(g, o.url, timeout)
	if errors.Is(cause, errChanged) || err == nil && next.version == o.version {
		return next, err
	}
	return nil, cause
}

// get returns a reply with all or part of the pinned version. If the pinned address
// fails, as a signed one does in time, the URL is followed again.
func (o *origin) get(ctx context.Context, bytes string) (*http.Response, error) {
	pinned := o.address.Load()
	reply, err := o.getFrom(ctx, *pinned, bytes)
	if err != nil && *pinned != o.url && ctx.Err() == nil {
		reply, err = o.resolve(ctx, pinned, bytes, err)
	}
	if errors.Is(err, errChanged) {
		o.leave(errChanged)
	} else if err == nil {
		o.gave.Store(true)
	}
	return reply, err
}

// maxResolutions is how often a URL that leads to one mirror after another is asked for the pinned version.
const maxResolutions = 4

// resolve replaces an address that has failed for this cause.
func (o *origin) resolve(ctx context.Context, failed *string, bytes string, cause error) (*http.Response, error) {
	select {
	case o.resolving <- struct{}{}:
		defer func() { <-o.resolving }()
	case <-ctx.Done():
		return nil, cause
	}
	if renewed := o.address.Load(); renewed != failed {
		if reply, err := o.getFrom(ctx, *renewed, bytes); err == nil {
			return reply, nil
		}
	}
	for range maxResolutions {
		reply, err := o.getFrom(ctx, o.url, bytes)
		if err == nil {
			o.address.Store(new(reply.Request.URL.String()))
		}
		if !errors.Is(err, errChanged) {
			return reply, err
		}
	}
	if status, answered := errors.AsType[httpStatus](cause); answered && status.final() {
		return nil, errChanged
	}
	return nil, cause // unless it is errChanged, the pinned mirror may come back
}

func (o *origin) getFrom(ctx context.Context, address, bytes string) (*http.Response, error) {
	reply, err := o.askNodes(ctx, address, bytes)
	if err != nil {
		return nil, err
	}
	switch size, told := sizeInRefusal(reply); {
	case told && size != o.size:
		err = errChanged
	case !hasFile(reply):
		err = statusError(reply)
	case !o.admits(reply):
		err = errChanged
	default:
		return reply, nil
	}
	_ = reply.Body.Close()
	return nil, err
}

// read asks for the bytes from first to last, and returns a body that starts with the
// first n of them. A server may send fewer than it was asked for.
func (o *origin) read(ctx context.Context, first, last int64) (body io.ReadCloser, n int64, err error) {
	if o.inOrder {
		return nil, 0, errNoRanges
	}
	reply, err := o.get(ctx, fmt.Sprintf("bytes=%d-%d", first, last))
	if err != nil {
		return nil, 0, err
	}
	got, isPart := partOf(reply)
	whole := reply.StatusCode == http.StatusOK
	if whole {
		got = part{0, reply.ContentLength - 1, reply.ContentLength}
	} else if reply.Header.Get("Content-Range") == "" && reply.ContentLength == last-first+1 {
		got, isPart = part{first, last, o.size}, true // a lax server, whose length at least is right
	}
	switch {
	case !isPart && !whole:
		err = statusError(reply)
	case whole && (first > 0 || got.size < 0):
		err = errors.New("the web server has ignored a range request")
	case got.first != first:
		err = fmt.Errorf("the web server sends byte %d in place of byte %d", got.first, first)
	default:
		return reply.Body, min(got.last, last) - first + 1, nil
	}
	_ = reply.Body.Close()
	return nil, 0, err
}
