package endpoints

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"nbdcpy/integration/internal/testbed"
)

const signature = "xq7Zk2Lw9v"

// mirrors has a URL that redirects to one mirror after another, with a signature.
type mirrors struct {
	URL string

	mu        sync.Mutex
	files     []mirrorFile
	redirects int
	requests  int // at the mirrors
	expired   int // the signatures below this are
	// before runs under mu, ahead of each request at a mirror.
	before func()
}

type mirrorFile struct {
	data     []byte
	tag      string
	modified time.Time
}

func tagged(b *testbed.Bed, path, tag string) mirrorFile {
	data, err := os.ReadFile(path)
	b.Must(err)
	return mirrorFile{data, strconv.Quote(tag), time.Unix(1e9, 0)}
}

func newMirrors(b *testbed.Bed, files ...mirrorFile) *mirrors {
	m := &mirrors{files: files, before: func() {}}
	server := httptest.NewServer(m)
	b.Cleanup(server.Close)
	b.Setenv("no_proxy", "127.0.0.1")
	m.URL = server.URL + "/latest"
	return m
}

func (m *mirrors) with(change func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change()
}

func (m *mirrors) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var file mirrorFile
	m.with(func() {
		if r.URL.Path == "/latest" {
			http.Redirect(w, r, fmt.Sprintf("/disk?n=%d&sig=%s", m.redirects, signature), http.StatusFound)
			m.redirects++
			return
		}
		m.requests++
		m.before()
		if n, _ := strconv.Atoi(r.FormValue("n")); n < m.expired {
			w.WriteHeader(http.StatusForbidden)
		} else {
			file = m.files[n%len(m.files)]
		}
	})
	if file.data != nil {
		w.Header().Set("ETag", file.tag)
		http.ServeContent(w, r, "", file.modified, bytes.NewReader(file.data))
	}
}

// twoVersions differ in a byte of each MiB, which the witnesses all but surely miss.
func twoVersions(b *testbed.Bed, size int64) (older, newer string) {
	older = b.Dense(size)
	newer = b.Clone(older)
	for at := int64(0); at < size; at += MiB {
		b.Spoil(newer, at+555_555)
	}
	return older, newer
}

func TestADownloadStaysWithOneMirror(t *testing.T) {
	b := testbed.Parallel(t)
	older, newer := twoVersions(b, 4*MiB)
	m, dst := newMirrors(b, tagged(b, older, "a"), tagged(b, newer, "b")), b.Path(".img")
	b.CopyAndCompare(older, dst, "--request-size=128K", m.URL, dst)
	m.with(func() {
		if m.redirects != 1 {
			b.Errorf("%d redirects", m.redirects)
		}
	})
}

func TestASignatureThatExpiresIsRenewedAtAMirrorOfTheSameVersion(t *testing.T) {
	b := testbed.Parallel(t)
	older, newer := twoVersions(b, 4*MiB)
	m, dst := newMirrors(b, tagged(b, older, "a"), tagged(b, newer, "b")), b.Path(".img")
	m.before = func() {
		if m.requests == 10 {
			m.expired = m.redirects
		}
	}
	b.KeptSecret(signature, b.CopyAndCompare(older, dst, "-v", "--retries=0", "--request-size=128K", m.URL, dst))
}

func TestAFileThatChangesUnderADownloadIsNeverMixedOrFilled(t *testing.T) {
	for name, change := range map[string]func(*mirrors){
		"tag":     func(m *mirrors) { m.files[0].tag = `"b"` },
		"time":    func(m *mirrors) { m.files[0].modified = time.Unix(2e9, 0) },
		"size":    func(m *mirrors) { m.files[0].data = m.files[0].data[:MiB] },
		"expired": func(m *mirrors) { m.files[0].tag, m.expired = `"b"`, m.redirects },
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			older, newer := twoVersions(b, 4*MiB)
			m, dst, data := newMirrors(b, tagged(b, older, "a")), b.Path(".img"), tagged(b, newer, "").data
			m.before = func() {
				if m.requests == 20 {
					m.files[0].data = data
					change(m)
				}
			}
			b.Run(testbed.Differs, "run", "--fill-bad", "--retries=0", "--request-size=128K", m.URL, dst)
			b.ConfirmedIsRight(older, dst)
		})
	}
}

func TestResumeNoticesAnotherVersionAlsoAtASecretURL(t *testing.T) {
	b := testbed.Parallel(t)
	older, newer := twoVersions(b, 16*MiB)
	m, dst := newMirrors(b, tagged(b, older, "a")), b.Path(".img")
	url := m.URL + "?token=hunter2"
	first := b.Start("run", "--rate=1M", url, dst)
	b.AwaitConfirmed(first, MiB)
	first.Kill()
	m.with(func() { m.files[0] = tagged(b, newer, "b") })
	b.KeptSecret("hunter2", first, b.Run(testbed.OK, "resume", "--rate=0", "--source", url).Says("has changed"))
	b.Same(newer, dst)
	b.Run(testbed.OK, "resume").Says("cannot tell whether the source has changed")
}

func TestNoQEMUToolSeesAnImageAtAURLThatNamesOtherFiles(t *testing.T) {
	b := testbed.Parallel(t)
	raw, dst := b.Dense(MiB), b.Path(".img")
	created := func(format string, options ...string) [2]string {
		image := b.Path("." + format)
		b.Tool("qemu-img", append(append([]string{"create", "-f", format}, options...), image, "1M")...)
		return [2]string{format, publish(b, image).URL}
	}
	images := [][2]string{
		created("qcow2", "-F", "raw", "-b", raw), created("qcow2", "-o", "data_file="+b.Path(".data")),
		created("vmdk", "-F", "vmdk", "-b", converted(b, raw, "vmdk")), created("vmdk", "-o", "subformat=monolithicFlat"),
	}
	tools, seen := b.Path(".bin"), b.Path(".seen")
	b.Must(os.Mkdir(tools, 0o700))
	for _, tool := range []string{"qemu-img", "qemu-nbd"} {
		b.Must(os.WriteFile(tools+"/"+tool, []byte("#!/bin/sh\n: >"+seen+"\n"), 0o700))
	}
	b.Setenv("PATH", tools+":"+os.Getenv("PATH"))
	for _, image := range images {
		anew(b, testbed.Refused, "-f", image[0], image[1], dst).Says("other files")
	}
	if testbed.Exists(seen) {
		b.Errorf("a tool has run")
	}
}

func TestEachFormatThatStandsAloneIsTakenFromAURL(t *testing.T) {
	b := testbed.Parallel(t)
	raw := b.Dense(MiB)
	for _, c := range [][2]string{{"vmdk", "subformat=streamOptimized"}, {"vhdx", "block_size=1M"}, {"vdi", "static=off"}, {"qcow2", "compat=0.10"}} {
		image, dst := b.Path(".image"), b.Path(".img")
		b.Tool("qemu-img", "convert", "-f", "raw", "-O", c[0], "-o", c[1], raw, image)
		anew(b, testbed.OK, "-f", c[0], publish(b, image).URL, dst)
		b.Same(raw, dst)
	}
}

func TestAServerWhoseEveryReplyIsAnotherVersionIsGivenUp(t *testing.T) {
	b := testbed.Parallel(t)
	m := newMirrors(b, tagged(b, b.Dense(MiB), "a"))
	m.before = func() { m.files[0].tag = fmt.Sprintf(`"%d"`, m.requests) }
	b.Run(testbed.Refused, "run", m.URL, b.Path(".img")).Says("in each reply")
}

func TestAMirrorThatFallsSilentIsLeftForOneOfTheSameVersion(t *testing.T) {
	b := testbed.Parallel(t)
	raw, dst := b.Dense(2*MiB), b.Path(".img")
	m := newMirrors(b, tagged(b, raw, "a"))
	var requests atomic.Int64
	w := publishBy(b, raw, func(http.Handler) *httptest.Server {
		return httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.FormValue("n") == "0" && requests.Add(1) > 8 {
				<-r.Context().Done()
			}
			m.ServeHTTP(w, r)
		}))
	})
	b.CopyAndCompare(raw, dst, "--timeout=8s", "--request-size=128K", w.server.URL+"/latest", dst)
}

func TestASearchForFlawsThatCannotFinishIsWarnedOf(t *testing.T) {
	b := testbed.Parallel(t)
	raw, dst := b.Dense(MiB), b.Path(".img")
	var requests atomic.Int64
	w := publishBy(b, converted(b, raw, "qcow2"), func(h http.Handler) *httptest.Server {
		return httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if !strings.HasPrefix(r.Header.Get("Range"), "bytes=0-") && requests.Add(1) == 1 {
				<-r.Context().Done()
			}
			h.ServeHTTP(w, r)
		}))
	})
	b.CopyAndCompare(raw, dst, "--timeout=14s", "-f", "qcow2", w.URL, dst).Says("cannot tell whether the source image is whole")
}
