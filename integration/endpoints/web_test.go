package endpoints

import (
	"bytes"
	"encoding/pem"
	"fmt"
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
	// From this byte on it ignores the ranges that it offers; 0 is never.
	wholeFrom atomic.Int64
	longest   atomic.Int64 // if set, the most that it sends at once
	file      atomic.Pointer[webFile]
	server    *httptest.Server
}

type webFile struct {
	data     []byte
	modified time.Time
}

func (w *web) replace(b *testbed.Bed, path string, modified time.Time) {
	data, err := os.ReadFile(path)
	b.Must(err)
	w.file.Store(&webFile{data, modified})
}

type countingWriter struct {
	http.ResponseWriter
	count *atomic.Int64
}

func (w countingWriter) Write(p []byte) (int, error) {
	w.count.Add(int64(len(p)))
	return w.ResponseWriter.Write(p)
}

func (w *web) ServeHTTP(reply http.ResponseWriter, r *http.Request) {
	var first, last int64
	_, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last)
	switch status, from, longest := w.status.Load(), w.wholeFrom.Load(), w.longest.Load(); {
	case status != 0 && r.Method == http.MethodGet:
		reply.WriteHeader(int(status))
		return
	case from != 0 && first >= from:
		r.Header.Del("Range")
	case longest != 0:
		r.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", first, min(last, first+longest-1)))
	}
	file := w.file.Load()
	http.ServeContent(countingWriter{reply, &w.served}, r, "", file.modified, bytes.NewReader(file.data))
}

func publishBy(b *testbed.Bed, path string, start func(http.Handler) *httptest.Server) *web {
	w := new(web)
	w.replace(b, path, time.Unix(1e9, 0))
	w.server = start(w)
	b.Cleanup(w.server.Close)
	b.Setenv("no_proxy", "127.0.0.1")
	w.URL = w.server.URL + "/disk"
	return w
}

func publish(b *testbed.Bed, path string) *web { return publishBy(b, path, httptest.NewServer) }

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

func TestOnlyTheBytesThatWereAskedForAreTakenFromAWebServer(t *testing.T) {
	b := testbed.Parallel(t)
	raw, dst := b.Dense(3*MiB), b.Path(".img")
	w := publish(b, raw)
	w.wholeFrom.Store(3*MiB - 8*KiB)
	w.longest.Store(100_000)
	b.Run(testbed.Unfinished, "run", "--retries=0", "--request-size=8K", "-C2", w.URL, dst).Says("ignored a range request")
	b.ConfirmedIsRight(raw, dst)
	w.wholeFrom.Store(0)
	b.Run(testbed.OK, "resume", "--request-size=1M")
	b.Same(raw, dst)
}

func TestAFileThatIsReplacedOnTheWebServerIsNoticed(t *testing.T) {
	b := testbed.Parallel(t)
	older, dst := b.Dense(16*MiB), b.Path(".img")
	newer := b.Clone(older)
	b.Spoil(newer, 5000)
	w := publish(b, older)
	p := b.Start("run", "--rate=1M", w.URL, dst)
	b.AwaitConfirmed(p, MiB)
	w.replace(b, newer, time.Unix(2e9, 0))
	p.Expect(testbed.Differs).Says("has changed")
	b.Run(testbed.OK, "sync", "--rate=0")
	b.Same(newer, dst)
	w.server.Close()
	b.Run(testbed.OK, "resume")
}

func TestHTTPSNeedsACertificateThatIsTrusted(t *testing.T) {
	b := testbed.Parallel(t)
	raw, dst := b.Mixed(2*MiB), b.Path(".img")
	w := publishBy(b, converted(b, raw, "qcow2"), httptest.NewTLSServer)
	anew(b, testbed.Unreachable, "-f", "qcow2", w.URL, dst).Says("not available: cannot reach the web server .*certificate")
	b.Setenv("SSL_CERT_FILE", b.File(".pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: w.server.Certificate().Raw}))))
	anew(b, testbed.OK, "-f", "qcow2", w.URL, dst)
	b.Same(raw, dst)
}

func TestAWebServerThatIsGoneIsNamedAsTheCause(t *testing.T) {
	b := testbed.Parallel(t)
	url := "http://127.0.0.1:" + b.FreePort("127.0.0.1") + "/disk"
	b.Setenv("no_proxy", "127.0.0.1")
	anew(b, testbed.Unreachable, url, "null:").Says("not available: cannot reach the web server .*connection refused")
	anew(b, testbed.Unreachable, "[", "nbdkit", "-r", "curl", url, "]", "null:").Says("not available: the server cannot open its disk; it said: .*connect")
}

func TestAnImageFromTheWebCannotNameLocalFiles(t *testing.T) {
	b := testbed.Parallel(t)
	local, overlay, dst := b.Dense(64*KiB), b.Path(".qcow2"), b.Path(".img")
	b.Tool("qemu-img", "create", "-f", "qcow2", "-F", "raw", "-b", local, overlay)
	anew(b, testbed.Refused, "-f", "qcow2", publish(b, overlay).URL, dst).Says("other files")
}

func TestAFailedReadGivesItsCauseWithoutTheURLsSecret(t *testing.T) {
	b := testbed.Parallel(t)
	raw, dst := b.Dense(64*KiB), b.Path(".img")
	w := publish(b, raw)
	w.status.Store(http.StatusRequestedRangeNotSatisfiable)
	url := w.URL + "?token=hunter2"
	failed := b.Run(testbed.Unfinished, "run", "--retries=0", "--give-up-after=6s", "-f", "raw", url, dst).Says("HTTP 416")
	helper := b.Exec("--retries=0", "--journal", b.Path(".job"), "[", "nbdkit", "-r", "curl", url, "]", "null:").Expect(testbed.Unfinished).Says("nbdkit said.*416")
	w.status.Store(0)
	b.KeptSecret("hunter2", failed, helper, b.Run(testbed.Refused, "resume").Says("--source"), b.Run(testbed.OK, "resume", "--source", url))
	b.Same(raw, dst)
}

// laxWriter leaves out the Content-Range of a partial reply.
type laxWriter struct{ http.ResponseWriter }

func (w laxWriter) WriteHeader(status int) {
	w.Header().Del("Content-Range")
	w.ResponseWriter.WriteHeader(status)
}

func TestAPartThatIsNotNamedIsTakenOnlyIfItsLengthIsRight(t *testing.T) {
	b := testbed.Parallel(t)
	raw, dst := b.Dense(MiB+77), b.Path(".img")
	w := publishBy(b, raw, func(h http.Handler) *httptest.Server {
		return httptest.NewServer(http.HandlerFunc(func(reply http.ResponseWriter, r *http.Request) { h.ServeHTTP(laxWriter{reply}, r) }))
	})
	anew(b, testbed.OK, w.URL, dst)
	b.Same(raw, dst)
	w.longest.Store(10)
	anew(b, testbed.Unreachable, "--retries=0", w.URL, dst).Says("which part")
}
