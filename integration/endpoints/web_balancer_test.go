package endpoints

import (
	"context"
	"fmt"
	"math"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

type connectionNumber struct{}

// balanced serves a file by the handler that node chooses for a connection and a request, which both count from 1.
func balanced(b *testbed.Bed, path string, node func(connection, request int64) (tag string, h http.Handler)) (url string) {
	var connections, requests atomic.Int64
	return publishBy(b, path, func(usual http.Handler) *httptest.Server {
		server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			tag, h := node(r.Context().Value(connectionNumber{}).(int64), requests.Add(1))
			if w.Header().Set("ETag", `"`+tag+`"`); h == nil {
				h = usual
			}
			h.ServeHTTP(w, r)
		}))
		server.Config.ConnContext = func(ctx context.Context, _ net.Conn) context.Context {
			return context.WithValue(ctx, connectionNumber{}, connections.Add(1))
		}
		server.Start()
		return server
	}).URL
}

func TestACopyKeepsToOneOfTheNodesBehindAnAddress(t *testing.T) {
	b := testbed.Parallel(t)
	ours, theirs := twoVersions(b, 4*MiB)
	dst, other := b.Path(".img"), publish(b, theirs)
	url := balanced(b, ours, func(connection, _ int64) (string, http.Handler) {
		if connection%2 == 0 {
			return "b", other
		}
		return "a", nil
	})
	b.CopyAndCompare(ours, dst, "--retries=0", "--request-size=128K", url, dst)
}

func TestAReconnectionFindsTheSameNode(t *testing.T) {
	b := testbed.Parallel(t)
	piece := b.Dense(MiB)
	raw, dst := b.File(".img", strings.Repeat(string(tagged(b, piece, "").data), 32)), b.Path(".img")
	var cut atomic.Bool
	w := publishBy(b, b.File(".xz", strings.Repeat(b.Tool("xz", "-c0", piece), 32)), func(h http.Handler) *httptest.Server {
		return httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("ETag", `"a"`)
			var first, last int64
			switch _, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last); {
			case cut.Load() && !r.Close: // from then on, the first node takes only connections that do not stay
				w.Header().Set("ETag", `"b"`)
			case !cut.Load() && first > 24*MiB && last-first > MiB/2:
				cut.Store(true)
				w.WriteHeader(http.StatusNotFound)
				return
			}
			h.ServeHTTP(w, r)
		}))
	})
	if said := b.CopyAndCompare(raw, dst, "-f", "xz", w.URL, dst).Output(); strings.Contains(said, "changed") {
		b.Errorf("%s", said)
	}
}

func TestAFileThatIsReplacedUnderTheSameTimeIsGivenUp(t *testing.T) {
	b := testbed.Parallel(t)
	older, newer := twoVersions(b, 4*MiB)
	dst, other := b.Path(".img"), publish(b, newer)
	url := balanced(b, older, func(_, request int64) (string, http.Handler) {
		if request >= 20 {
			return "b", other
		}
		return "a", nil
	})
	b.Run(testbed.Differs, "run", "--retries=0", "--request-size=128K", url, dst)
	b.ConfirmedIsRight(older, dst)
}

func TestResumeFindsTheNodeThatTheJobHad(t *testing.T) {
	b := testbed.Parallel(t)
	var turn atomic.Int64 // the connection that reaches the first node next
	turn.Store(1)
	var latest atomic.Int64
	url := balanced(b, packed(b, b.Dense(MiB), "gz"), func(connection, _ int64) (string, http.Handler) {
		if latest.Store(connection); connection >= turn.Load() {
			return "a", nil
		}
		return "b", nil
	})
	b.Run(testbed.OK, "run", "-f", "gzip", url, b.Path(".img"))
	turn.Store(latest.Load() + 4)
	b.Run(testbed.OK, "resume")
	turn.Store(math.MaxInt64)
	b.Run(testbed.Differs, "resume")
}
