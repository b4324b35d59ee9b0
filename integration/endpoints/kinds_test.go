package endpoints

import (
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/scripted"
	"nbdcpy/integration/internal/testbed"
)

func TestCopiesOverOldDataWithEveryKindOfEndpoint(t *testing.T) {
	t.Parallel()
	for name, export := range map[string]fixture.Exporter{
		"nbdkit":           fixture.ViaNbdkit(),
		"IPv4":             fixture.ViaTCP("127.0.0.1"),
		"IPv6":             fixture.ViaTCP("::1"),
		"oldstyle":         fixture.ViaScript(scripted.Config{Oldstyle: true, Flags: scripted.CanFlush}),
		"unfixed newstyle": fixture.ViaNbdkit("--mask-handshake=0"),
		"simple replies":   fixture.ViaNbdkit("--no-sr"),
		"no extents":       fixture.ViaNbdkit("--filter=noextents"),
		"no WRITE_ZEROES":  fixture.ViaNbdkit("--filter=nozero"),
		"one client only":  fixture.ViaNbdkit("--filter=limit", "limit=1"),
		"no OPT_GO":        fixture.ViaScript(scripted.Config{Antique: true, Flags: scripted.CanFlush}),
		"extended headers": fixture.ViaScript(scripted.Config{Extended: true, Flags: scripted.CanFlush | scripted.CanZero}),
		"file":             fixture.ViaFile,
		"qemu-nbd":         func(b *testbed.Bed, image string) string { return b.QemuNBD(image, "raw").URI },
		"nbd-server":       func(b *testbed.Bed, image string) string { return b.NBDServer(image, "flush = true").URI },
		"serial nbd-server": func(b *testbed.Bed, image string) string {
			return b.SerialNBDServer(image, "flush = true").URI
		},
		"loop device": func(b *testbed.Bed, image string) string { return b.Loop(image) },
	} {
		t.Run(name, func(t *testing.T) {
			testbed.Engines(t, func(b *testbed.Bed) {
				b.Threaded = true
				src, dst := b.Mixed(9*MiB+512), b.Dense(9*MiB+512)
				b.CopyAndCompare(src, dst, export(b, src), export(b, dst))
			})
		})
	}
}

// As a destination, nbdkit 1.32 in oldstyle refuses the FLUSH that it offers.
func TestCopiesBetweenNbdkitsInOldstyle(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		src, dst := b.Mixed(6*MiB), b.Dense(6*MiB)
		b.Run(testbed.OK, "run", b.Source(src, "--oldstyle").URI, b.Export(dst, "--oldstyle").URI)
		b.Same(src, dst)
	})
}

func TestCopiesTheDiskInsideQcow2(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst, qcow2 := b.Mixed(12*MiB), b.Dense(12*MiB), b.Path(".qcow2")
	b.Tool("qemu-img", "convert", "-f", "raw", "-O", "qcow2", src, qcow2)
	source := b.QemuNBD(qcow2, "qcow2", "-r")
	b.CopyAndCompare(src, dst, source.URI, b.Export(dst).URI)
	source.Expect(0)
}

func TestEverySpellingOfAnAddressReachesItsExport(t *testing.T) {
	b := testbed.Parallel(t)
	const name = "my disk"
	src := b.Dense(70 * KiB)
	socket := b.QemuNBD(src, "raw", "-t", "-r", "-x", name).Socket
	port := b.LinkTo(socket, testbed.Shape{}).URI[len("nbd://127.0.0.1:"):]
	b.Journal = ""
	for _, address := range []string{
		"nbd+unix:///my%20disk?socket=" + url.QueryEscape(socket),
		"nbd+unix:///my%20disk?socket=" + filepath.Base(socket),
		"nbd://localhost:" + port + "/my%20disk",
		"nbd:unix:" + socket + ":exportname=" + name,
		"nbd:127.0.0.1:" + port + ":exportname=" + name,
	} {
		dst := b.Path(".img")
		b.CopyAndCompare(src, dst, address, dst)
	}
}

func TestDurabilityFollowsWhatTheDestinationOffers(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string]uint16{
		"FLUSH":   scripted.CanFlush | scripted.CanZero | scripted.CanMultiConn,
		"FUA":     scripted.CanFUA | scripted.CanZero,
		"neither": 0,
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			src, dst := b.Mixed(6*MiB), b.Dense(6*MiB)
			p := b.CopyAndCompare(src, dst, src, scripted.Start(b, dst, scripted.Config{Flags: flags}).URI)
			durable, warned := b.Status().Durable, strings.Contains(strings.ToLower(p.Stderr()), "warn")
			if want := flags != 0; durable != want || warned == want {
				b.Errorf("durable is %v after %q", durable, p.Stderr())
			}
		})
	}
}
