package serving

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/scripted"
	"nbdcpy/integration/internal/testbed"
)

func TestStockClientsUseAnExportThatIsStillBeingCopied(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		c := newServedCopy(b, 8*MiB).serve("--no-background")
		b.Launch(b.Command("nbdinfo", "--list", c.uri)).Expect(0).Says("export-size: 8388608", "base:allocation",
			"can_flush: true", "can_fua: true", "can_trim: true", "can_zero: true", "can_multi_conn: true", "is_read_only: false")
		changes := []string{"write -P 1 1048000 5000", "write -f -P 2 3M 1M", "write -z 4100k 1M", "flush", "read -P 1 1048000 5000"}
		b.QemuIO("raw", c.uri, changes...)
		b.QemuIO("raw", c.want, changes...)
		b.Tool("qemu-img", "compare", "-f", "raw", "-F", "raw", c.want, c.uri)

		b.QemuIO("raw", c.uri, "discard 6M 1M")
		b.Tool("fio", "--name=guest", "--ioengine=nbd", "--uri="+c.uri, "--rw=randwrite", "--bsrange=4k-64k",
			"--iodepth=16", "--offset=5M", "--size=3M", "--verify=crc32c", "--verify_fatal=1", "--end_fsync=1")
		seen := b.Path(".img")
		b.Tool("nbdcopy", c.uri, seen)
		b.SameIn(c.want, seen, [2]int64{0, 5 * MiB})
		c.want = seen
		c.complete()
	})
}

func TestALazyExportFetchesOnlyWhatIsTouchedAndOnlyOnce(t *testing.T) {
	b := testbed.Parallel(t)
	c := &servedCopy{Copy: &fixture.Copy{Bed: b, Src: b.Blank(TiB)}, socket: b.Path(".sock")}
	b.Poke(c.Src, 700*GiB, b.Noise(8*MiB))
	c.uri, c.want = testbed.UnixURI(c.socket), b.Clone(c.Src)
	c.In, c.Out = b.Link(b.Source(c.Src), testbed.Shape{}), b.Link(b.Export(b.Blank(TiB)), testbed.Shape{})
	c.serve("--no-background")
	guests := []*guest{c.guest(), c.guest(), c.guest()}
	c.In.HoldAfter(testbed.ToClient, 0)
	for i, g := range guests {
		g.put(guestRequest(scripted.Read, 0, 700*GiB+int64(i)*KiB, 4*KiB))
	}
	c.In.Release()
	for i, g := range guests {
		g.received(700*GiB+int64(i)*KiB, 4*KiB)
	}
	guests[0].read(5*GiB, 2*MiB)
	guests[1].write(700*GiB+2*MiB, MiB, guestFUA)
	guests[2].read(700*GiB+2*MiB, MiB)
	if fetched := c.In.Carried(testbed.ToClient); fetched/MiB != 1 {
		b.Errorf("one block was needed, and %d bytes were fetched", fetched)
	}
	if totals := strings.Fields(b.Tool("nbdinfo", "--map", "--totals", c.uri)); totals[0] != "8388608" {
		b.Errorf("the map should have 8 MiB of data: %q", totals)
	}
	b.AwaitLive(c.Process, "three clients", func(l testbed.Live) bool { return l.Clients == 3 })
	b.Run(testbed.OK, "status").Says("serving", "3 clients", `\d%`)
	b.Run(testbed.OK, "stop")
	c.Process.Expect(testbed.Unfinished).Says("resume")
}

func TestAReadOnlyExportRefusesChangesAndStaysSyncable(t *testing.T) {
	b := testbed.Parallel(t)
	c := newServedCopy(b, 4*MiB).serve("--read-only")
	b.Tool("nbdinfo", "--is", "read-only", c.uri)
	g := c.guest()
	g.put(guestRequest(scripted.Write, 0, 0, 4).Bytes([]byte("data")))
	g.answered(syscall.EPERM)
	g.put(guestRequest(scripted.Read, 0, c.Bytes-1, 2))
	g.answered(syscall.EINVAL)
	g.read(0, c.Bytes)
	c.complete()
	c.DstServer.Restart()
	b.Spoil(c.Src, MiB)
	b.Run(testbed.OK, "sync")
	b.Same(c.Src, c.Dst)
}

func TestCopiedBlocksAreServedDuringAnOutageAndOthersWait(t *testing.T) {
	b := testbed.Parallel(t)
	c := newServedCopy(b, 4*MiB).serve("--no-background")
	warm, cold := c.guest(), c.guest()
	warm.read(0, MiB)
	c.In.Down()
	cold.put(guestRequest(scripted.Read, 0, 2*MiB, 4*KiB))
	c.Process.Until("a call to the source", func() bool { return c.In.Refusals() > 0 })
	warm.write(100, 5000, guestFUA)
	warm.read(0, MiB)
	cold.silent()
	c.In.Up()
	cold.received(2*MiB, 4*KiB)
}

func TestAnUnreadableRangeIsEIOUntilAWriteCoversIt(t *testing.T) {
	b := testbed.Parallel(t)
	c := newServedCopy(b, 4*MiB)
	const bad = 2*MiB + 64*KiB
	rescue := b.File(".map", testbed.RescueMap(c.Bytes, [2]int64{bad, 4 * KiB}))
	c.In.Redirect(b.Source(c.Src, "--filter=ddrescue", "ddrescue-mapfile="+rescue))
	g := c.serve("--retries=0").guest()
	g.put(guestRequest(scripted.Read, 0, bad-512, KiB))
	g.answered(syscall.EIO)
	g.read(bad+4*KiB, 4*KiB)
	g.put(guestRequest(scripted.Write, 0, 2*MiB, 4).Bytes([]byte("data")))
	g.answered(syscall.EIO)
	g.write(bad, 4*KiB, guestFUA)
	g.read(0, c.Bytes)
	c.complete()
}

func TestOnceAllIsCopiedTheSourceIsLetGoForGood(t *testing.T) {
	b := testbed.Parallel(t)
	c := newServedCopy(b, 4*MiB)
	source := b.QemuNBD(c.Src, "raw", "-r") // it exits when its client leaves
	c.In.Redirect(source)
	c.serve()
	source.Expect(0)
	c.guest().read(0, c.Bytes)
	b.AwaitConfirmed(c.Process, c.Bytes)
	c.Process.Kill()
	calls := c.In.Connections() + c.In.Refusals()
	g := c.open("resume").guest()
	g.write(MiB, 100, 0)
	g.read(0, c.Bytes)
	c.complete()
	if s := b.Status(); s.State != "complete" || c.In.Connections()+c.In.Refusals() != calls {
		b.Errorf("the source was called again, or the job is not complete: %+v", s)
	}
}

func TestWhatClientsWroteIsNeitherSyncedRepairedNorCalledDamage(t *testing.T) {
	b := testbed.Parallel(t)
	c := newServedCopy(b, 4*MiB).serve()
	c.guest().write(MiB+5, 100, 0)
	c.complete()
	c.DstServer.Restart()
	b.Run(testbed.Refused, "sync").Says("clients")
	b.Run(testbed.Refused, "verify", "--repair").Says("clients")
	b.Run(testbed.OK, "verify").Says("client", `1(\.0+)? MiB`)
	b.Run(testbed.OK, "verify", "--compare")
	b.Same(c.want, c.Dst)
}

func TestTheDefaultExportIsAPrivateSocketInTheJournal(t *testing.T) {
	b := testbed.Parallel(t)
	socket := filepath.Join(b.Journal, "export.sock")
	p := b.Start("serve", b.Dense(MiB), b.Path(".img"))
	b.AwaitExport(p, testbed.UnixURI(socket))
	info, err := os.Stat(socket)
	b.Must(err)
	if info.Mode().Perm() != 0o600 {
		b.Errorf("the socket's mode is %v", info.Mode())
	}
	b.Run(testbed.OK, "status").Says(socket)
}

func TestAnExportOverTLSAdmitsOnlyClientsOfItsAuthority(t *testing.T) {
	b := testbed.Parallel(t)
	src, keys := b.Mixed(2*MiB), b.Certificates("127.0.0.1", time.Now().Add(time.Hour))
	address := "127.0.0.1:" + b.FreePort("127.0.0.1")
	uri := "nbds://" + address + "/?tls-certificates="
	b.AwaitExport(b.Start("serve", "--listen", uri+keys, src, b.Path(".img")), uri+keys)
	seen := b.Path(".img")
	b.Tool("nbdcopy", uri+keys, seen)
	b.Same(src, seen)
	stranger := b.Certificates("127.0.0.1", time.Now().Add(time.Hour))
	b.Tool("cp", filepath.Join(keys, "ca-cert.pem"), stranger)
	for _, refused := range []string{"nbd://" + address, uri + stranger, uri + b.AuthorityOnly(keys)} {
		b.Launch(b.Command("nbdinfo", "--size", refused)).Expect(1)
	}
}

func TestAnAddressBeyondLoopbackNeedsClientCertificates(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst, keys := b.Dense(MiB), b.Path(".img"), b.Certificates("disk.test", time.Now().Add(time.Hour))
	// No machine has this address, which is reserved for documentation, so
	// nothing can listen on it even if the refusal is broken.
	for _, uri := range []string{"nbd://192.0.2.1", "nbds://192.0.2.1/?tls-verify-peer=0&tls-certificates=" + keys} {
		b.Run(testbed.Refused, "serve", "--listen", uri, src, dst).Says("--insecure")
	}
	if testbed.Exists(dst) || testbed.Exists(b.Journal) {
		b.Errorf("a refused serve left files behind")
	}
}
