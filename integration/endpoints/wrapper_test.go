package endpoints

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"nbdcpy/integration/internal/testbed"
)

var packers = map[string][]string{"gz": {"gzip", "-1"}, "xz": {"xz", "-0", "--block-size=1MiB"}, "zst": {"zstd", "-1"}}

func packed(b *testbed.Bed, path, suffix string) string {
	b.Helper()
	packer := packers[suffix]
	return b.File(filepath.Ext(path)+"."+suffix, b.Tool(packer[0], append([]string{"-c", path}, packer[1:]...)...))
}

// scratchFolder becomes TMPDIR. The result lists it.
func scratchFolder(b *testbed.Bed) (list func() []string) {
	folder := b.Path(".tmp")
	b.Must(os.Mkdir(folder, 0o700))
	b.Setenv("TMPDIR", folder)
	return func() []string {
		names, err := filepath.Glob(folder + "/*")
		b.Must(err)
		return names
	}
}

// mirror serves a file, which it may do without ranges or length, or only up to a byte.
type mirror struct {
	URL              string
	plain            atomic.Bool
	stallsAt, served atomic.Int64
}

func newMirror(b *testbed.Bed, path string) *mirror {
	data, err := os.ReadFile(path)
	b.Must(err)
	m := new(mirror)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if m.plain.Load() {
			w.(http.Flusher).Flush()
			_, _ = w.Write(data)
			return
		}
		http.ServeContent(stallingWriter{w, r, m}, r, "", time.Unix(1e9, 0), bytes.NewReader(data))
	}))
	b.Cleanup(func() { server.CloseClientConnections(); server.Close() })
	b.Setenv("no_proxy", "127.0.0.1")
	m.URL = server.URL + "/" + filepath.Base(path)
	return m
}

type stallingWriter struct {
	http.ResponseWriter
	request *http.Request
	mirror  *mirror
}

func (w stallingWriter) Write(p []byte) (int, error) {
	if at := w.mirror.stallsAt.Load(); at > 0 && w.mirror.served.Load() >= at && len(p) > KiB {
		<-w.request.Context().Done()
		return 0, w.request.Context().Err()
	}
	w.mirror.served.Add(int64(len(p)))
	return w.ResponseWriter.Write(p)
}

func TestARawDiskInAWrapperNeedsNoRoom(t *testing.T) {
	for suffix := range packers {
		testbed.Case(t, suffix, func(b *testbed.Bed) {
			raw := b.Mixed(3*MiB + 77)
			file, plain := packed(b, raw, suffix), newMirror(b, packed(b, raw, suffix))
			plain.plain.Store(true)
			b.Setenv("TMPDIR", b.Path(".absent"))
			for _, source := range []string{file, newMirror(b, file).URL, plain.URL} {
				dst := b.Path(".img")
				anew(b, testbed.OK, "--verify", "-f", "raw."+suffix, source, dst)
				b.Same(raw, dst)
			}
		})
	}
}

func TestAnImageInAWrapperIsUnpackedAndLeavesNothing(t *testing.T) {
	for _, c := range [][3]string{{"qcow2", "xz", "qcow2.xz"}, {"vmdk", "gz", "VMDK.gzip"}, {"vdi", "zst", ".vdi.zstd"}} {
		testbed.Case(t, c[2], func(b *testbed.Bed) {
			raw, left := b.Mixed(2*MiB), scratchFolder(b)
			file := packed(b, converted(b, raw, c[0]), c[1])
			for _, source := range []string{file, newMirror(b, file).URL} {
				dst := b.Path(".img")
				anew(b, testbed.OK, "-f", c[2], source, dst).Says("unpacking .* into .*\\.tmp")
				if b.Same(raw, dst); left() != nil {
					b.Errorf("left behind: %v", left())
				}
			}
			b.Setenv("TMPDIR", b.Path(".absent"))
			anew(b, testbed.Refused, "-f", c[2], file, "null:").Says("set TMPDIR")
		})
	}
}

func TestUnpackingStopsBeforeItFillsTheFolder(t *testing.T) {
	b := testbed.Parallel(t)
	b.Setenv("TMPDIR", b.Mount("-t", "tmpfs", "-o", "size=20m", "tmpfs"))
	raw := b.File(".img", strings.Repeat("full", 6*MiB))
	anew(b, testbed.Refused, "-f", "qcow2.zst", packed(b, converted(b, raw, "qcow2"), "zst"), "null:").Says("is full after")
	anew(b, testbed.Refused, "-f", "qcow2.zst", packed(b, converted(b, b.Dense(5*MiB), "qcow2"), "zst"), "null:").Says("has room for")
}

func TestAServerWithoutRangesGivesARawDiskOrAnImage(t *testing.T) {
	b := testbed.Parallel(t)
	raw := b.Mixed(2 * MiB)
	for format, file := range map[string]string{"raw": raw, "qcow2": converted(b, raw, "qcow2")} {
		m, dst := newMirror(b, file), b.Path(".img")
		m.plain.Store(true)
		anew(b, testbed.OK, "-f", format, m.URL, dst)
		b.Same(raw, dst)
	}
}

func TestAServerWithoutLengthsGivesFramesBehindALargeOne(t *testing.T) {
	b := testbed.Parallel(t)
	first, second, dst := largeDisk(b), b.Dense(3*MiB), b.Path(".img")
	raw, frames := b.Clone(first), b.Tool("zstd", "-c", first, second)
	b.Poke(raw, b.Size(first), b.Peek(second, 0, b.Size(second)))
	w := publishBy(b, second, func(http.Handler) *httptest.Server {
		return httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte(frames)) }))
	})
	b.Run(testbed.OK, "run", "-f", "zstd", w.URL, dst)
	b.Same(raw, dst)
}

func TestASecondPassForMoreFramesKeepsToTheVersion(t *testing.T) {
	b := testbed.Parallel(t)
	first, dst := largeDisk(b), b.Path(".img")
	scratchFolder(b)
	w := publish(b, b.File(".zst", b.Tool("zstd", "-c", first, b.Dense(MiB))))
	p := b.Start("run", "--rate=1K", "-f", "zstd", w.URL, dst)
	b.Await(p, "the copy to begin", func(s testbed.Status) bool { return s.ReadBytes > 0 })
	w.replace(b, b.File(".zst", b.Tool("zstd", "-c", first)), time.Unix(2e9, 0))
	b.Run(testbed.OK, "throttle", "0")
	p.Expect(testbed.Differs).Says("has changed")
	b.Run(testbed.OK, "resume", "--rate=0")
	b.Same(first, dst)
}

func TestAFileThatIsDownloadedAlreadyNeedsNoGuess(t *testing.T) {
	b := testbed.Parallel(t)
	scratchFolder(b)
	w, dst := publish(b, b.File(".zst", b.Tool("zstd", "-c", largeDisk(b), b.Dense(MiB)))), b.Path(".img")
	b.Run(testbed.Refused, "run", "--length=1G", "-f", "zstd", w.URL, dst)
	b.Run(testbed.OK, "run", "-f", "zstd", w.URL, dst).Says("downloaded already", "nbdcpy: complete: 73 MiB")
}

func TestADownloadOutlastsItsProcess(t *testing.T) {
	b := testbed.Parallel(t)
	raw, dst, left := b.Dense(8*MiB), b.Path(".img"), scratchFolder(b)
	m := newMirror(b, packed(b, converted(b, raw, "qcow2"), "zst"))
	m.stallsAt.Store(5 * MiB)
	p := b.Start("run", "-f", "qcow2.zst", m.URL, dst)
	p.Until("half of the download", func() bool { return len(left()) == 1 && b.Size(left()[0]) > 4*MiB })
	p.Kill()
	m.stallsAt.Store(0)
	b.Run(testbed.OK, "run", "--resume", "-f", "qcow2.zst", m.URL, dst).Says("downloaded already")
	if b.Same(raw, dst); m.served.Load() > 10*MiB || left() != nil {
		b.Errorf("%d bytes were served, and these are left: %v", m.served.Load(), left())
	}
}

// interrupted leaves a job whose first MiB is confirmed.
func interrupted(b *testbed.Bed, args ...string) {
	b.Helper()
	b.Journal = b.Path(".job")
	p := b.Start("run", append([]string{"--rate", "1M"}, args...)...)
	b.AwaitConfirmed(p, MiB)
	p.Signal(syscall.SIGTERM)
	p.Expect(testbed.Terminated)
}

func TestADownloadServesResumeAndGoesWithItsJob(t *testing.T) {
	for _, verb := range []string{"resume", "forget", "run"} {
		testbed.Case(t, verb, func(b *testbed.Bed) {
			raw, dst, left := b.Dense(24*MiB), b.Path(".img"), scratchFolder(b)
			m := newMirror(b, packed(b, raw, "gz"))
			interrupted(b, "-f", "gzip", m.URL, dst)
			if m.served.Store(0); len(left()) != 1 {
				b.Fatalf("the folder has %v", left())
			}
			b.Run(testbed.OK, verb, map[string][]string{"resume": {"--rate", "0"}, "run": {"--restart", "-f", "gzip", m.URL, dst}}[verb]...)
			if again := m.served.Load() > MiB; again != (verb == "run") || left() != nil {
				b.Errorf("%d bytes were served again, and these are left: %v", m.served.Load(), left())
			}
			if verb != "forget" {
				b.Same(raw, dst)
			}
		})
	}
}

func TestAJobOfACompressedFileIsResumedVerifiedAndSynced(t *testing.T) {
	for suffix := range packers {
		testbed.Case(t, suffix, func(b *testbed.Bed) {
			raw, dst := b.File(".img", strings.Repeat(string(b.Noise(4099)), 6000)), b.Path(".img")
			file := packed(b, raw, suffix)
			interrupted(b, "-f", suffix, file, dst)
			b.Run(testbed.OK, "resume", "--rate", "0")
			b.Run(testbed.OK, "verify")
			b.Poke(raw, 9*MiB, b.Noise(9))
			b.Must(os.Rename(packed(b, raw, suffix), file))
			b.Run(testbed.OK, "sync")
			b.Same(raw, dst)
		})
	}
}

func isFinal(b *testbed.Bed, p *testbed.Process, cause string) {
	b.Helper()
	if code := p.Wait(); code == testbed.OK || code == testbed.Unfinished || strings.Contains(p.Output(), "nbdcpy resume") || strings.Contains(p.Output(), "--fill-bad") {
		b.Errorf("exit %d: %s", code, p.Output())
	}
	p.Says(cause)
}

func TestADamagedArchiveIsFinalEvenForARangeBeforeItsChecksum(t *testing.T) {
	for suffix, packer := range map[string]string{"gz": "gzip", "xz": "xz", "zst": "zstd"} {
		testbed.Case(t, suffix, func(b *testbed.Bed) {
			file := inOnePart(b, packer, largeDisk(b))
			b.Poke(file, damagedByte, []byte("flip"))
			for _, flags := range [][]string{nil, {"--length", "1M"}} {
				b.Journal = b.Path(".job")
				args := append(flags, "--resume", "-f", suffix, file, b.Path(".img"))
				isFinal(b, b.Start("run", args...), "is damaged")
				isFinal(b, b.Start("run", args...), "is damaged")
			}
			b.Must(os.Truncate(file, MiB))
			anew(b, testbed.Refused, "-f", suffix, file, "null:").Says("is cut short")
		})
	}
}

func TestAnImageInAWrapperMustBeWholeAndAlone(t *testing.T) {
	b := testbed.Parallel(t)
	base, top := converted(b, b.Dense(MiB), "qcow2"), b.Path(".qcow2")
	b.Tool("qemu-img", "create", "-q", "-f", "qcow2", "-b", base, "-F", "qcow2", top)
	anew(b, testbed.Refused, "-f", "qcow2.gz", packed(b, top, "gz"), "null:").Says("other files")
	anew(b, testbed.Refused, "-f", "ova", appliance(b, "", top), "null:").Says("other files")
	b.Must(os.Truncate(base, b.Size(base)/2))
	anew(b, testbed.Refused, "-f", "qcow2.gz", packed(b, base, "gz"), "null:").Says("cut short")
}

// appliance has a manifest, unless that is empty.
func appliance(b *testbed.Bed, manifest string, disks ...string) string {
	b.Helper()
	ova, members := b.Path(".ova"), append([]string{b.File(".ovf", "<Envelope/>")}, disks...)
	if manifest != "" {
		members = append(members, b.File(".mf", manifest))
	}
	for i := range members {
		members[i] = filepath.Base(members[i])
	}
	b.Tool("tar", append([]string{"-C", b.Dir, "-cf", ova}, members...)...)
	return ova
}

func manifestOf(b *testbed.Bed, disks ...string) (text string) {
	for _, disk := range disks {
		text += fmt.Sprintf("SHA256(%s)= %.64s\n", filepath.Base(disk), b.Tool("sha256sum", disk))
	}
	return text
}

func TestADiskOfAnOVAIsChosenCheckedAndReadWhereItLies(t *testing.T) {
	b := testbed.Parallel(t)
	raws, vmdk := []string{b.Mixed(2 * MiB), b.Mixed(MiB)}, b.Path(".vmdk")
	b.Tool("qemu-img", "convert", "-f", "raw", "-O", "vmdk", "-o", "subformat=streamOptimized", raws[0], vmdk)
	disks := []string{vmdk, raws[1]}
	ova := appliance(b, manifestOf(b, disks...), disks...)
	for _, source := range []string{ova, newMirror(b, ova).URL} {
		anew(b, testbed.Refused, "-f", "ova", source, "null:").Says("disk=NAME.*" + filepath.Base(disks[0]) + ".*" + filepath.Base(disks[1]))
		for i, disk := range disks {
			dst := b.Path(".img")
			if said := anew(b, testbed.OK, "-f", "ova", source+"?disk="+filepath.Base(disk), dst).Output(); strings.Contains(said, "unpacking") {
				b.Errorf("%s", said)
			}
			b.Same(raws[i], dst)
			b.Run(testbed.OK, "sync")
		}
	}
	anew(b, testbed.OK, "--length", "1M", "-f", "ova", ova+"?disk="+filepath.Base(vmdk), b.Path(".img"))
	manifest, dst := manifestOf(b, raws[1]), b.Path(".img")
	b.Poke(raws[1], 99, b.Noise(9))
	if anew(b, testbed.Refused, "-f", "ova", appliance(b, manifest, raws[1]), dst).Says("manifest"); testbed.Exists(dst) {
		b.Errorf("the destination was made")
	}
}

func TestAnOVAOrItsDiskMayBeCompressed(t *testing.T) {
	b := testbed.Parallel(t)
	raw := b.Mixed(MiB)
	disk := packed(b, converted(b, raw, "vmdk"), "gz")
	ova := appliance(b, manifestOf(b, disk), disk)
	for format, source := range map[string]string{"ova": newMirror(b, ova).URL, "ova.zst": packed(b, ova, "zst")} {
		dst := b.Path(".img")
		anew(b, testbed.OK, "-f", format, source, dst)
		b.Same(raw, dst)
	}
}

func TestAWarningNamesTheFormatThatWasMeant(t *testing.T) {
	b := testbed.Parallel(t)
	raw, split := b.Dense(64*KiB), b.Path(".vmdk")
	image := packed(b, converted(b, raw, "qcow2"), "zst")
	b.Tool("qemu-img", "convert", "-f", "raw", "-O", "vmdk", "-o", "subformat=twoGbMaxExtentSparse", raw, split)
	extent := strings.TrimSuffix(split, ".vmdk") + "-s001.vmdk"
	for want, args := range map[string][]string{
		"-f zstd":                      {packed(b, raw, "zst")},
		"like a zstd.*-f qcow2.zst":    {image},
		"is inside.*-f qcow2.zst":      {"-f", "zstd", image},
		"-f ova":                       {appliance(b, "", raw)},
		"-f ova.gz":                    {"-f", "gzip", packed(b, appliance(b, "", raw), "gz")},
		"OVA begins like a qcow2":      {"-f", "ova", appliance(b, "", b.File(".img", "QFI\xfb"))},
		"source begins like a gzip":    {b.Loop(b.File(".bin", "\x1f\x8b\x08"+strings.Repeat("\x00", 4093)))},
		"looks like one piece":         {b.Clone(extent)},
		"zip archive.*unpack it first": {b.File(".bin", "PK\x03\x04")},
	} {
		anew(b, testbed.OK, append(args, "null:")...).Says(want)
	}
	b.Journal = b.Path(".job")
	p := b.Start("run", "-f", "vmdk", extent, "null:")
	p.Wait()
	p.Says("named like one piece")
	if said := anew(b, testbed.OK, "-f", "raw.zst", image, "null:").Output(); strings.Contains(said, "like a") {
		b.Errorf("raw was meant, yet: %s", said)
	}
}

func TestACompressedDiskThatIsServedOutOfOrderIsUnpackedAfterAll(t *testing.T) {
	b := testbed.Parallel(t)
	raw, uri := b.Blank(256*MiB), testbed.UnixURI(b.Path(".sock"))
	var reads []string
	for at := int64(250); at > 0; at -= 20 {
		b.Poke(raw, at*MiB, bytes.Repeat([]byte{byte(at)}, KiB))
		reads = append(reads, fmt.Sprintf("read -P %d %dM 1k", at, at))
	}
	p := b.Start("serve", "--no-background", "--listen", uri, "-f", "zstd", packed(b, raw, "zst"), b.Path(".img"))
	b.AwaitExport(p, uri)
	b.QemuIO("raw", uri, reads...)
	p.Says("read out of order")
}
