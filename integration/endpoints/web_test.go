package endpoints

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"nbdcpy/integration/internal/testbed"
)

// web serves one file on loopback.
type web struct {
	URL    string
	served atomic.Int64
	status atomic.Int64 // if set, the answer to every GET
	whole  atomic.Bool  // it offers ranges, and ignores them
}

type countingWriter struct {
	http.ResponseWriter
	count *atomic.Int64
}

func (w countingWriter) Write(p []byte) (int, error) {
	w.count.Add(int64(len(p)))
	return w.ResponseWriter.Write(p)
}

func publish(b *testbed.Bed, path string) *web {
	data, err := os.ReadFile(path)
	b.Must(err)
	w := new(web)
	server := httptest.NewServer(http.HandlerFunc(func(reply http.ResponseWriter, r *http.Request) {
		if status := w.status.Load(); status != 0 && r.Method == http.MethodGet {
			reply.WriteHeader(int(status))
			return
		}
		if w.whole.Load() {
			r.Header.Del("Range")
		}
		http.ServeContent(countingWriter{reply, &w.served}, r, "", time.Time{}, bytes.NewReader(data))
	}))
	b.Cleanup(server.Close)
	b.Setenv("no_proxy", "127.0.0.1")
	w.URL = server.URL + "/disk"
	return w
}

func TestImagesAreReadFromAURLOrAFileInEachWrapping(t *testing.T) {
	b := testbed.Parallel(t)
	raw := b.Mixed(2 * MiB)
	b.Tool("gzip", "-1", "-k", raw)
	gz := raw + ".gz"
	for _, c := range [][2]string{
		{"raw", publish(b, raw).URL}, {"gzip", publish(b, gz).URL}, {"gz", gz},
		{"qcow2", publish(b, converted(b, raw, "qcow2")).URL}, {"vmdk", publish(b, converted(b, raw, "vmdk")).URL},
	} {
		dst := b.Path(".img")
		anew(b, testbed.OK, "-f", c[0], c[1], dst)
		b.Same(raw, dst)
	}
	anew(b, testbed.Refused, raw, publish(b, raw).URL).Says("only be read")
}

func TestAnXZImageIsDownloadedOnce(t *testing.T) {
	b := testbed.Parallel(t)
	raw := b.Blank(8 * MiB)
	for at := int64(0); at < 8*MiB; at += MiB {
		b.Poke(raw, at, b.Noise(64*KiB))
	}
	b.Tool("xz", "-0", "--block-size=4MiB", "-k", raw)
	w := publish(b, raw+".xz")
	for _, source := range [][]string{{"-f", "xz", w.URL}, {"[", "nbdkit", "-r", "--filter", "xz", "curl", w.URL, "]"}} {
		dst := b.Path(".img")
		anew(b, testbed.OK, append(source, dst)...)
		b.Same(raw, dst)
		// nbdkit reads up to 1 MiB beyond a block.
		if served, size := w.served.Swap(0), b.Size(raw+".xz"); served > 2*size {
			b.Errorf("%v: downloaded %d bytes of a file of %d", source, served, size)
		}
	}
}

func TestAWebServerThatIgnoresRangesIsRefused(t *testing.T) {
	b := testbed.Parallel(t)
	w := publish(b, b.Dense(2*MiB))
	w.whole.Store(true)
	anew(b, testbed.Unreachable, w.URL, b.Path(".img")).Says("range requests")
}

func TestAnImageFromTheWebCannotNameLocalFiles(t *testing.T) {
	b := testbed.Parallel(t)
	local, overlay, dst := b.Dense(64*KiB), b.Path(".qcow2"), b.Path(".img")
	b.Tool("qemu-img", "create", "-f", "qcow2", "-F", "raw", "-b", local, overlay)
	anew(b, testbed.Refused, "-f", "qcow2", publish(b, overlay).URL, dst).Says("other files")
}

func TestAFailedReadQuotesTheHelperWithoutTheURLsSecret(t *testing.T) {
	b := testbed.Parallel(t)
	raw, dst := b.Dense(64*KiB), b.Path(".img")
	w := publish(b, raw)
	w.status.Store(http.StatusRequestedRangeNotSatisfiable)
	url := w.URL + "?token=hunter2"
	failed := b.Run(testbed.Unfinished, "run", "--retries=0", "--give-up-after=2s", "-f", "raw", url, dst).Says("nbdkit said.*416")
	w.status.Store(0)
	b.KeptSecret("hunter2", failed, b.Run(testbed.Refused, "resume").Says("--source"), b.Run(testbed.OK, "resume", "--source", url))
	b.Same(raw, dst)
}
