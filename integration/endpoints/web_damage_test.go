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
	const place = 10 * KiB
	sound, err := os.ReadFile(path)
	b.Must(err)
	spoilt := bytes.Clone(sound)
	spoilt[place] ^= 1
	var replies atomic.Int64
	return publishBy(b, path, func(http.Handler) *httptest.Server {
		return httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			var first, last int64
			data := sound
			if _, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last); first <= place && place <= last && replies.Add(1) == nth {
				data = spoilt
			}
			http.ServeContent(w, r, "", time.Unix(1e9, 0), bytes.NewReader(data))
		}))
	}).URL
}

func TestNothingIsCopiedOfAFetchThatIsDamaged(t *testing.T) {
	for name, c := range map[string]struct {
		packer string
		size   int64
		nth    int64
		room   bool
	}{
		"a block in memory":          {"xz", 48 * MiB, 1, true},
		"a large block":              {"xz", 80 * MiB, 1, true},
		"a large block, again":       {"xz", 80 * MiB, 2, false},
		"gzip after it was measured": {"gzip", 48 * MiB, 2, false},
		"zstd after it was measured": {"zstd", 48 * MiB, 2, false},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			raw, dst := b.Dense(MiB), b.Path(".img") // noise is stored as it is, so only the checksum can tell
			b.Must(os.Truncate(raw, c.size))
			if scratchFolder(b); !c.room {
				b.Setenv("TMPDIR", b.Path(".absent"))
			}
			flags := map[string][]string{"xz": {"-T1"}}[c.packer]
			url := spoiling(b, b.File(".packed", b.Tool(c.packer, append(flags, "-c1", raw)...)), c.nth)
			args := []string{"--resume", "--queue-size=2M", "-f", c.packer, url, dst}
			isFinal(b, b.Start("run", args...), "is damaged")
			// Whatever is written could be confirmed by a process that is stopped before the checksum.
			if written, _ := os.ReadFile(dst); len(bytes.Trim(written, "\x00")) > 0 {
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
