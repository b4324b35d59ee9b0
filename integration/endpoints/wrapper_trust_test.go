package endpoints

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"nbdcpy/integration/internal/testbed"
)

// largeDisk is too large to wait in memory for its checksum. It starts with noise, which
// is stored as it is, so only that checksum can tell of a wrong byte at damagedByte of a file.
func largeDisk(b *testbed.Bed) string {
	raw := b.Dense(2 * MiB)
	b.Must(os.Truncate(raw, 72*MiB))
	return raw
}

const damagedByte = 10 * KiB

// inOnePart has one block or frame.
func inOnePart(b *testbed.Bed, packer, raw string) string {
	return b.File(".packed", b.Tool(packer, append(map[string][]string{"xz": {"-T1", "-0"}}[packer], "-c", raw)...))
}

// flip changes a byte of a file, or changes it back, and leaves its time alone.
func flip(b *testbed.Bed, path string, offset int64) {
	info, err := os.Stat(path)
	b.Must(err)
	b.Poke(path, offset, []byte{b.Peek(path, offset, 1)[0] ^ 1})
	b.Must(os.Chtimes(path, time.Time{}, info.ModTime()))
}

func TestDamageThatIsGoneAtResumeDoesNotStayInTheCopy(t *testing.T) {
	for name, c := range map[string]struct {
		packer string
		next   []string
	}{
		"zstd": {"zstd", []string{"resume"}},
		"xz":   {"xz", []string{"resume"}},
		"list": {"zstd", []string{"sync", "--changed"}},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			raw, dst := largeDisk(b), b.Path(".img")
			file := inOnePart(b, c.packer, raw)
			flip(b, file, damagedByte)
			interrupted(b, "-f", c.packer, file, dst)
			flip(b, file, damagedByte)
			if c.next[0] == "sync" {
				c.next = append(c.next, b.File(".list", "70M 1M\n"))
			}
			b.Run(testbed.OK, c.next[0], append(c.next[1:], "--rate", "0")...).Says("has yet to vouch|may miss changes")
			b.Same(raw, dst)
		})
	}
}

func TestDamageToADownloadThatIsDeletedDoesNotStayInTheCopy(t *testing.T) {
	b := testbed.Parallel(t)
	raw, dst, left := largeDisk(b), b.Path(".img"), scratchFolder(b)
	interrupted(b, "-f", "zstd", spoiling(b, inOnePart(b, "zstd", raw), 1), dst)
	b.Must(os.Remove(left()[0]))
	b.Run(testbed.OK, "resume", "--rate", "0")
	b.Same(raw, dst)
}

func TestAClientGetsNoByteBeforeItsChecksum(t *testing.T) {
	b := testbed.Parallel(t)
	file := inOnePart(b, "zstd", largeDisk(b))
	flip(b, file, damagedByte)
	b.Run(testbed.Refused, "serve", "--no-background", "--listen", testbed.UnixURI(b.Path(".sock")), "-f", "zstd", file, b.Path(".img")).Says("is damaged")
}

func TestAChecksumDoesNotVouchForAnEarlierFetch(t *testing.T) {
	b := testbed.Parallel(t)
	raw, dst := b.Dense(5*MiB), b.Path(".img")
	b.Must(os.Truncate(raw, 72*MiB))
	sound, err := os.ReadFile(inOnePart(b, "xz", raw))
	b.Must(err)
	spoilt := bytes.Clone(sound)
	spoilt[damagedByte] ^= 1
	// Without a version nothing outlasts the link, which is lost once the damage has been copied.
	var fetches atomic.Int64
	var lost atomic.Bool
	url := publishBy(b, raw, func(http.Handler) *httptest.Server {
		return httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			first, last := rangeOf(r)
			switch long := last-first > MiB; {
			case long && fetches.Add(1) == 1:
				http.ServeContent(&breakingWriter{w, 3 * MiB}, r, "", time.Time{}, bytes.NewReader(spoilt))
			case long && !lost.Swap(true):
				for b.Size(dst) == 0 || !bytes.Contains(b.Peek(dst, 0, MiB), sound[2*damagedByte:][:16]) {
					if time.Sleep(10 * time.Millisecond); r.Context().Err() != nil {
						return
					}
				}
				w.WriteHeader(http.StatusNotFound)
			default:
				http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(sound))
			}
		}))
	}).URL
	b.Must(os.WriteFile(dst, nil, 0o600))
	b.Run(testbed.OK, "run", "--queue-size=2M", "-f", "xz", url, dst).Says("has yet to vouch")
	b.Same(raw, dst)
}

// breakingWriter ends a reply after so many bytes.
type breakingWriter struct {
	http.ResponseWriter
	left int
}

func (w *breakingWriter) Write(p []byte) (int, error) {
	if w.left -= len(p); w.left < 0 {
		return 0, http.ErrAbortHandler
	}
	return w.ResponseWriter.Write(p)
}

func TestAZstdFileIsCopiedWhileItIsDownloaded(t *testing.T) {
	b := testbed.Parallel(t)
	raw, dst, left := b.Dense(8*MiB), b.Path(".img"), scratchFolder(b)
	b.Must(os.Truncate(raw, 72*MiB))
	m := newMirror(b, inOnePart(b, "zstd", raw))
	m.stallsAt.Store(6 * MiB)
	p := b.Start("run", "-f", "zstd", m.URL, dst)
	b.AwaitConfirmed(p, 4*MiB)
	p.Kill()
	m.stallsAt.Store(0)
	b.Run(testbed.OK, "resume")
	if b.Same(raw, dst); m.served.Load() > 11*MiB || left() != nil {
		b.Errorf("%d bytes were served, and these are left: %v", m.served.Load(), left())
	}
}

func TestAZstdFileMayGoOnBehindALargeFrame(t *testing.T) {
	for _, name := range []string{"file", "resumed", "unsized", "image", "range", "too small"} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			first, second, dst := largeDisk(b), b.Dense(MiB+512), b.Path(".img")
			raw, flags := b.Clone(first), map[string][]string{"unsized": {"--no-content-size"}}[name]
			b.Poke(raw, b.Size(first), b.Peek(second, 0, b.Size(second)))
			scratchFolder(b)
			w := publish(b, b.File(".zst", b.Tool("zstd", "-c", first)+b.Tool("zstd", append(flags, "-c", second)...)))
			switch name {
			case "resumed":
				interrupted(b, "-f", "zstd", w.URL, dst)
				b.Run(testbed.OK, "resume", "--rate", "0")
			case "image":
				image := b.Path(".qcow2")
				b.Run(testbed.OK, "run", "-f", "zstd", "-O", "qcow2", w.URL, image)
				b.Tool("qemu-img", "convert", "-f", "qcow2", "-O", "raw", image, dst)
			case "range":
				b.Run(testbed.OK, "run", "-f", "zstd", "--length", "74752512", w.URL, dst)
				b.Must(os.Truncate(raw, 74752512))
			case "too small":
				b.Run(testbed.Differs, "run", "-f", "zstd", w.URL, "[", "nbdkit", "memory", "72M", "]").Says("the destination has only")
				return
			default:
				b.Run(testbed.OK, "run", "--verify", "-f", "zstd", w.URL, dst)
			}
			if b.Same(raw, dst); name != "resumed" && w.served.Load() > 4*MiB {
				b.Errorf("%d bytes were served", w.served.Load())
			}
		})
	}
}

func TestACompleteJobIsNotDownloadedAgain(t *testing.T) {
	b := testbed.Parallel(t)
	file := packed(b, b.Dense(MiB), "gz")
	w := publish(b, file)
	b.Run(testbed.OK, "run", "-f", "gzip", w.URL, b.Path(".img"))
	w.served.Store(0)
	if said := b.Run(testbed.OK, "resume").Output(); w.served.Load() > KiB || strings.Contains(said, "cannot tell") {
		b.Errorf("%d bytes were served: %s", w.served.Load(), said)
	}
	w.replace(b, file, time.Unix(2e9, 0))
	b.Run(testbed.Differs, "resume").Says("has changed since")
}
