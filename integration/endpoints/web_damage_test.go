package endpoints

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"nbdcpy/integration/internal/testbed"
)

// spoiling serves a file with a wrong byte near its start in one reply: the nth that has this byte.
func spoiling(b *testbed.Bed, path string, nth int64) (url string) {
	return spoilingAt(b, path, damagedByte, nth)
}

func spoilingAt(b *testbed.Bed, path string, place, nth int64) (url string) {
	sound, err := os.ReadFile(path)
	b.Must(err)
	spoilt := bytes.Clone(sound)
	spoilt[place] ^= 1
	var replies atomic.Int64
	return publishBy(b, path, func(http.Handler) *httptest.Server {
		return httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			data := sound
			if first, last := rangeOf(r); first <= place && place <= last && replies.Add(1) == nth {
				data = spoilt
			}
			http.ServeContent(w, r, "", time.Unix(1e9, 0), bytes.NewReader(data))
		}))
	}).URL
}

func rangeOf(r *http.Request) (first, last int64) {
	_, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last)
	return first, last
}

func TestAFetchThatIsDamagedDoesNotStayInTheCopy(t *testing.T) {
	for name, c := range map[string]struct {
		packer      string
		size, nth   int64
		room, early bool
	}{
		"a block in memory":          {"xz", 48 * MiB, 1, true, false},
		"a large block":              {"xz", 80 * MiB, 1, true, true},
		"a large frame":              {"zstd", 80 * MiB, 1, false, true},
		"gzip after it was measured": {"gzip", 48 * MiB, 2, false, false},
		"zstd after it was measured": {"zstd", 48 * MiB, 2, false, false},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			raw, dst := b.Dense(MiB), b.Path(".img") // noise is stored as it is, so only the checksum can tell
			b.Must(os.Truncate(raw, c.size))
			if scratchFolder(b); !c.room {
				b.Setenv("TMPDIR", b.Path(".absent"))
			}
			args := []string{"--resume", "--queue-size=2M", "-f", c.packer, spoiling(b, inOnePart(b, c.packer, raw), c.nth), dst}
			isFinal(b, b.Start("run", args...), "is damaged")
			if written, _ := os.ReadFile(dst); !c.early && len(bytes.Trim(written, "\x00")) > 0 {
				b.Errorf("the destination has data of the damaged fetch")
			}
			b.Run(testbed.OK, "run", args...)
			b.Same(raw, dst)
		})
	}
}

func TestALargeXZBlockIsFetchedOnceIfThereIsRoom(t *testing.T) {
	b := testbed.Parallel(t)
	raw, dst, left := b.Dense(MiB), b.Path(".img"), scratchFolder(b)
	b.Must(os.Truncate(raw, 80*MiB))
	w := publish(b, b.File(".xz", b.Tool("xz", "-T1", "-c0", raw)))
	b.Run(testbed.OK, "run", "-f", "xz", w.URL, dst)
	if b.Same(raw, dst); w.served.Load() > 3*MiB/2 || left() != nil {
		b.Errorf("%d bytes were served, and these are left: %v", w.served.Load(), left())
	}
}
