package remote

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"nbdcpy/integration/internal/testbed"
)

func killFarEnds(b *testbed.Bed, s *testbed.SSHD) {
	for _, pid := range s.FarEnds() {
		b.Must(syscall.Kill(pid, syscall.SIGKILL))
	}
}

func TestAFarDownloadOutlastsItsFarEndAndGoesWithItsJob(t *testing.T) {
	b := testbed.Parallel(t)
	s, raw, dst := farHost(b), b.Dense(4*MiB), b.Path(".img")
	file := b.File(".gz", b.Tool("gzip", "-c1", raw))
	var fetches atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Range") != "bytes=0-0" {
			fetches.Add(1)
		}
		http.ServeFile(w, r, file)
	}))
	b.Cleanup(server.Close)
	p := slowly(b, "--source-host", "far", "-f", "gzip", server.URL, dst)
	killFarEnds(b, s)
	b.Run(testbed.OK, "throttle", "0")
	p.Expect(testbed.OK).Says("downloaded already")
	b.Same(raw, dst)
	b.Run(testbed.OK, "resume")
	if left, _ := filepath.Glob(b.Dir + "/nbdcpy-download-*"); fetches.Load() != 1 || left != nil {
		b.Errorf("it was fetched %d times, and these are left: %v", fetches.Load(), left)
	}
}

func TestANewFarEndDoesNotVouchForWhatTheLastHasGiven(t *testing.T) {
	b := testbed.Parallel(t)
	s, raw, dst := farHost(b), b.Dense(MiB), b.Path(".img") // noise is stored as it is, so only the checksum can tell
	b.Must(os.Truncate(raw, 72*MiB))
	file := b.File(".zst", b.Tool("zstd", "-c", raw))
	flip := func() {
		b.Poke(file, 10*KiB, []byte{b.Peek(file, 10*KiB, 1)[0] ^ 1})
		b.Must(os.Chtimes(file, time.Time{}, time.Unix(1e9, 0)))
	}
	flip()
	p := b.Start("run", "--rate", "1M", "-f", "zstd", "far:"+file, dst)
	b.AwaitConfirmed(p, MiB)
	flip()
	killFarEnds(b, s)
	b.Run(testbed.OK, "throttle", "0")
	p.Expect(testbed.OK).Says("has yet to vouch")
	b.Same(raw, dst)
}
