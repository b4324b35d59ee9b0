package remote

import (
	"strings"
	"syscall"
	"testing"

	"nbdcpy/integration/internal/scripted"
	"nbdcpy/integration/internal/testbed"
)

func startExport(b *testbed.Bed, args ...string) (p *testbed.Process, uri string) {
	b.Helper()
	uri = testbed.UnixURI(b.Path(".sock"))
	p = b.Exec(append([]string{"export", "--listen", uri}, args...)...)
	b.AwaitExport(p, uri)
	return p, uri
}

func TestAnExportIsReadOnlyUnlessTold(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Sparse(32*MiB, 2), b.Path(".img")
	defer b.Watch(src)()
	p := b.Exec("export", src)
	uri := testbed.UnixURI(b.Dir + "/export.sock")
	b.AwaitExport(p, uri)
	b.Tool("nbdinfo", "--is", "read-only", uri)
	b.Tool("nbdcopy", "--sparse=0", uri, dst)
	if b.Same(src, dst); b.Allocated(dst) > 3*MiB {
		t.Error("the holes were not told")
	}
	p.Signal(syscall.SIGINT)
	if p.Expect(testbed.OK); testbed.Exists(b.Dir + "/export.sock") {
		t.Error("the socket is left")
	}
}

func TestAWritableExportOfAFarDiskTakesACopyAndLocksIt(t *testing.T) {
	b := testbed.Parallel(t)
	s, src, dst := farHost(b), b.Mixed(4*MiB), b.Dense(4*MiB)
	p, uri := startExport(b, "--writable", "far:"+dst)
	b.Tool("nbdcopy", uri, "null:")
	b.Tool("nbdcopy", src, uri)
	b.Run(testbed.Busy, "run", src, dst)
	p.Signal(syscall.SIGTERM)
	p.Expect(testbed.OK)
	b.Same(src, dst)
	awaitNoFarEnd(b, s)
}

func TestAnExportPadsWritesAndFlushesAtItsEnd(t *testing.T) {
	b := testbed.Parallel(t)
	disk := b.Dense(MiB)
	want := b.Clone(disk)
	server := b.Nbdkit("--filter=blocksize-policy", "--filter=cache", "file", disk, "cache=writeback",
		"blocksize-minimum=4096", "blocksize-preferred=4096", "blocksize-maximum=65536", "blocksize-error-policy=error")
	p, uri := startExport(b, "--writable", server.URI)
	b.Tool("qemu-io", "-f", "raw", "-t", "unsafe", uri, "-c", "write -P 7 1000 200000", "-c", "write -z 300001 99999", "-c", "read -P 7 1000 200000")
	b.Tool("nbdcopy", b.File(".img", "never flushed by its client"), uri)
	p.Signal(syscall.SIGTERM)
	p.Expect(testbed.OK)
	server.Kill()
	b.Poke(want, 0, []byte("never flushed by its client"))
	b.Poke(want, 1000, []byte(strings.Repeat("\x07", 200000)))
	b.Poke(want, 300001, make([]byte, 99999))
	b.Same(want, disk)
}

func TestAnExportPromisesNoFlushThatItsDiskLacks(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(MiB), b.Blank(MiB)
	_, uri := startExport(b, "--writable", scripted.Start(b, dst, scripted.Config{}).URI)
	if b.CopyAndCompare(src, dst, src, uri); b.Status().Durable {
		t.Error("the copy passes for durable")
	}
}

func TestAnExportEndsWithItsDisk(t *testing.T) {
	b := testbed.Parallel(t)
	server := b.Export(b.Dense(MiB))
	p, _ := startExport(b, "--writable", server.URI)
	server.Kill()
	p.Expect(1).Says("the disk is lost")
}

func TestAnExportRefusesWhatItCannotServeSafely(t *testing.T) {
	b := testbed.Parallel(t)
	disk, absent := b.Dense(MiB), b.Path(".img")
	b.Exec("export", "--listen", "nbd+unix:///?socket=%00"+disk, disk).Expect(testbed.Refused).Says("--insecure")
	b.Exec("export", absent).Expect(testbed.Refused).Says("no such file")
	b.Exec("export", "--writable", absent).Expect(testbed.Refused).Says("there is no")
	b.Exec("export", "--writable", b.Source(disk).URI).Expect(testbed.Refused).Says("read-only")
	b.Exec("export", "-").Expect(testbed.Refused).Says("pipe")
}

func TestAnExportNamesTheFlagsThatItsDiskHasNoUseFor(t *testing.T) {
	b := testbed.Parallel(t)
	s, disk := farHost(b), b.Dense(MiB)
	for endpoint, want := range map[string]int{disk: 3, "nbd+ssh://far/?socket=" + b.Source(disk).Socket: 2, "far:" + disk: 0} {
		p, _ := startExport(b, "--ssh", s.Client(), "--direct", "never", "--compress", "never", endpoint)
		p.Signal(syscall.SIGTERM)
		if said := p.Expect(testbed.OK).Output(); strings.Count(said, "has no effect") != want {
			t.Errorf("want %d warnings for %s: %s", want, endpoint, said)
		}
	}
}
