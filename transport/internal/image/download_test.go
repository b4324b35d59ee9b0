package image

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/image/layout"
)

func noise(seed byte, length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// originOf opens a server whose handler also gets the number of the request. That of the opening is 0.
func originOf(t *testing.T, answer func(n int, w http.ResponseWriter, r *http.Request)) *origin {
	var requests atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { answer(int(requests.Add(1)-1), w, r) }))
	t.Cleanup(server.Close)
	o, err := openOrigin(&driver.Generation{Side: new(driver.Side), Ctx: t.Context()}, server.URL, 0)
	if err != nil {
		t.Fatal(err)
	}
	return o
}

func withRanges(w http.ResponseWriter, r *http.Request, data []byte) {
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(data))
}

// breaking sends so many bytes of a reply, waits for after, and cuts the connection.
type breaking struct {
	http.ResponseWriter
	left  int
	after context.Context
}

func (w *breaking) Write(p []byte) (int, error) {
	n, err := w.ResponseWriter.Write(p[:min(len(p), w.left)])
	if w.left -= n; n < len(p) {
		_ = http.NewResponseController(w.ResponseWriter).Flush()
		if w.after != nil {
			<-w.after.Done()
		}
		panic(http.ErrAbortHandler)
	}
	return n, err
}

func TestADownloadGoesOnWhereItWasCutOrFellSilent(t *testing.T) {
	const start, each = 1000, 10_000
	data := noise(1, 200_000)
	var furthest atomic.Int64
	o := originOf(t, func(n int, w http.ResponseWriter, r *http.Request) {
		var first int64
		if _, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-", &first); first < furthest.Swap(first) {
			t.Errorf("request %d goes back to byte %d", n, first)
		}
		cut := &breaking{ResponseWriter: w, left: each}
		if n == 3 {
			cut.after = r.Context()
		}
		withRanges(cut, r, data)
	})
	if got, err := io.ReadAll(o.downloadFrom(t.Context(), time.Second, start)); err != nil || !bytes.Equal(got, data[start:]) {
		t.Errorf("%d bytes, and %v", len(got), err)
	}
}

func TestADownloadWithoutRangesOrLengthIsOfOneVersion(t *testing.T) {
	older := noise(1, 200_000)
	for _, later := range [][]byte{older, noise(2, len(older))} {
		o := originOf(t, func(n int, w http.ResponseWriter, _ *http.Request) {
			if n < 2 {
				_, _ = (&breaking{ResponseWriter: w, left: 50_000}).Write(older)
			}
			_, _ = w.Write(later)
		})
		if _, _, err := o.read(t.Context(), 0, 1); !o.inOrder || o.size != -1 || !errors.Is(err, errNoRanges) {
			t.Errorf("in order %v, size %d, and a read gives %v", o.inOrder, o.size, err)
		}
		got, err := io.ReadAll(o.downloadFrom(t.Context(), 0, 0))
		if same := bytes.Equal(older, later); same && (err != nil || !bytes.Equal(got, older)) || !same && !errors.Is(err, errChanged) {
			t.Errorf("the same file %v: %d bytes, and %v", same, len(got), err)
		}
	}
}

func TestADownloadThatBringsNothingFailsAndIsNoEndOfFile(t *testing.T) {
	o := originOf(t, func(n int, w http.ResponseWriter, r *http.Request) {
		withRanges(&breaking{ResponseWriter: w, left: 1 - min(n, 1)}, r, noise(1, 1000))
	})
	if _, err := io.ReadAll(o.downloadFrom(t.Context(), 0, 0)); err == nil || errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %v", err)
	}
}

func TestTheGatewayGivesTheHeadThatWasChecked(t *testing.T) {
	checked, later := noise(1, 2*layout.HeadBytes), noise(2, 2*layout.HeadBytes)
	o := originOf(t, func(n int, w http.ResponseWriter, r *http.Request) {
		withRanges(w, r, [][]byte{checked, later}[min(n/2, 1)])
	})
	if err := o.keepHead(t.Context()); err != nil {
		t.Fatal(err)
	}
	reply, request := httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil)
	request.Header.Set("Range", fmt.Sprintf("bytes=8-%d", len(later)))
	o.relay(reply, request, func(err error) { t.Error(err) })
	if !bytes.Equal(reply.Body.Bytes(), append(checked[8:layout.HeadBytes:layout.HeadBytes], later[layout.HeadBytes:]...)) {
		t.Error("it has given other bytes")
	}
}

func TestAMalformedRedirectIsNotQuoted(t *testing.T) {
	o := originOf(t, func(n int, w http.ResponseWriter, r *http.Request) {
		if n == 0 {
			withRanges(w, r, noise(1, 1000))
			return
		}
		w.Header().Set("Location", "/%zz?sig=hunter2")
		w.WriteHeader(http.StatusFound)
	})
	if _, _, err := o.read(t.Context(), 0, 1); err == nil || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("got %v", err)
	}
}
