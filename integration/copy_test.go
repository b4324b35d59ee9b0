package integration

import (
	"bytes"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"nbdcpy/integration/internal/scripted"
	"nbdcpy/integration/internal/testbed"
)

// An exporter makes an image reachable, and returns the endpoint.
type exporter func(b *testbed.Bed, image string) string

func viaNbdkit(args ...string) exporter {
	return func(b *testbed.Bed, image string) string { return b.Export(image, args...).URI }
}

func viaTCP(host string) exporter {
	return func(b *testbed.Bed, image string) string { return b.NbdkitTCP(host, testbed.FileArgs(image)...).URI }
}

func viaScript(config scripted.Config) exporter {
	return func(b *testbed.Bed, image string) string { return scripted.Start(b, image, config).URI }
}

func viaFile(_ *testbed.Bed, image string) string { return image }

func TestCopiesOverOldDataWithEveryKindOfEndpoint(t *testing.T) {
	t.Parallel()
	for name, export := range map[string]exporter{
		"nbdkit":           viaNbdkit(),
		"IPv4":             viaTCP("127.0.0.1"),
		"IPv6":             viaTCP("::1"),
		"oldstyle":         viaScript(scripted.Config{Oldstyle: true, Flags: scripted.CanFlush}),
		"unfixed newstyle": viaNbdkit("--mask-handshake=0"),
		"simple replies":   viaNbdkit("--no-sr"),
		"no extents":       viaNbdkit("--filter=noextents"),
		"no WRITE_ZEROES":  viaNbdkit("--filter=nozero"),
		"one client only":  viaNbdkit("--filter=limit", "limit=1"),
		"no OPT_GO":        viaScript(scripted.Config{Antique: true, Flags: scripted.CanFlush}),
		"extended headers": viaScript(scripted.Config{Extended: true, Flags: scripted.CanFlush | scripted.CanZero}),
		"file":             viaFile,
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
				copyAndCompare(b, src, dst, export(b, src), export(b, dst))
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
	copyAndCompare(b, src, dst, source.URI, b.Export(dst).URI)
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
		copyAndCompare(b, src, dst, address, dst)
	}
}

// keepsTheRest copies, and checks that nothing beyond the source's size changed.
func keepsTheRest(b *testbed.Bed, src, dst, source, destination string) {
	b.Helper()
	size := b.Size(src)
	beyond := b.Peek(dst, size, b.Size(dst))
	copyAndCompare(b, src, dst, source, destination)
	if !bytes.Equal(b.Peek(dst, size, b.Size(dst)), beyond) {
		b.Errorf("bytes beyond %d changed", size)
	}
}

func TestAnySizeIsCopiedAndNothingBeyondIt(t *testing.T) {
	t.Parallel()
	for _, size := range []int64{0, 1, 4097, MiB - 1, MiB, 2*MiB + 1} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			testbed.Engines(t, func(b *testbed.Bed) {
				src, dst := b.Mixed(size), b.Dense(3*MiB)
				keepsTheRest(b, src, dst, b.Source(src).URI, b.Export(dst).URI)
				if s := b.Status(); s.State != "complete" || s.SizeBytes != size || s.ConfirmedBytes != size {
					b.Errorf("status: %+v", s)
				}
			})
		})
	}
}

func TestAFileIsCreatedOrReplacedAtTheSourcesSize(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		b.Journal = ""
		for _, size := range []int64{0, 2*MiB + 333} {
			src := b.Mixed(size)
			for _, dst := range []string{b.Path(".img"), b.Dense(MiB), b.Dense(4 * MiB)} {
				copyAndCompare(b, src, dst, src, dst)
				if b.Size(dst) != size {
					b.Errorf("the file has %d bytes, want %d", b.Size(dst), size)
				}
			}
		}
	})
}

// blockPolicy makes nbdkit announce block sizes, and fail requests that break them.
func blockPolicy(minimum, maximum int) []string {
	return []string{"--filter=blocksize-policy", "blocksize-error-policy=error", fmt.Sprint("blocksize-minimum=", minimum),
		fmt.Sprint("blocksize-preferred=", max(minimum, 4096)), fmt.Sprint("blocksize-maximum=", maximum)}
}

func TestUnequalBlockSizesAreBothObeyed(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		size                int64
		source, destination exporter
	}{
		"coarse source":            {3*MiB + 64*KiB, viaNbdkit(blockPolicy(64*KiB, 128*KiB)...), viaNbdkit(blockPolicy(512, 32*KiB)...)},
		"coarse destination":       {3*MiB + 512, viaNbdkit(blockPolicy(512, 12*KiB)...), viaNbdkit(blockPolicy(64*KiB, 192*KiB)...)},
		"tail inside a block":      {3*MiB + 333, viaFile, viaNbdkit(blockPolicy(4*KiB, 4*MiB)...)},
		"tail inside a 4Kn sector": {3*MiB + 333, viaNbdkit(), func(b *testbed.Bed, image string) string { return b.Loop(image, "--sector-size=4096") }},
	} {
		t.Run(name, func(t *testing.T) {
			testbed.Engines(t, func(b *testbed.Bed) {
				src, dst := b.Mixed(c.size), b.Dense(4*MiB)
				keepsTheRest(b, src, dst, c.source(b, src), c.destination(b, dst))
			})
		})
	}
}

func TestATerabyteOfHolesIsNeitherReadNorAllocated(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		src, middle, dst := b.Sparse(TiB, 5), b.Blank(TiB), b.Path(".img")
		link := b.Link(b.Export(middle), testbed.Shape{})
		b.Journal = ""
		copyAndCompare(b, src, middle, src, link.URI)
		copyAndCompare(b, src, dst, link.URI, dst)
		if moved := link.Carried(testbed.ToServer) + link.Carried(testbed.ToClient); moved > 12*MiB {
			b.Errorf("%d bytes crossed the link for twice 5 MiB of data", moved)
		}
		if b.Allocated(middle) > 6*MiB || b.Allocated(dst) > 6*MiB {
			b.Errorf("the copies take %d and %d bytes", b.Allocated(middle), b.Allocated(dst))
		}
	})
}

func TestZeroesThatWereReadAreNotSent(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(8*MiB), b.Dense(8*MiB)
	b.Poke(src, 300*KiB, make([]byte, 7*MiB))
	link := b.Link(b.Export(dst), testbed.Shape{})
	copyAndCompare(b, src, dst, b.Source(src).URI, link.URI)
	if sent := link.Carried(testbed.ToServer); sent > MiB+64*KiB {
		t.Errorf("sent %d bytes for 1 MiB of data", sent)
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
			p := copyAndCompare(b, src, dst, src, scripted.Start(b, dst, scripted.Config{Flags: flags}).URI)
			durable, warned := b.Status().Durable, strings.Contains(strings.ToLower(p.Stderr()), "warn")
			if want := flags != 0; durable != want || warned == want {
				b.Errorf("durable is %v after %q", durable, p.Stderr())
			}
		})
	}
}

func TestDemoNeedsNothingInstalled(t *testing.T) {
	b := testbed.Parallel(t)
	b.Setenv("PATH", os.DevNull)
	b.Exec("demo").Expect(testbed.OK).Says(`nbdcpy run`, `nbdcpy status`, `nbdcpy resume`, `interrupted`)
}
