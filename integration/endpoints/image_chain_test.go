package endpoints

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"nbdcpy/integration/internal/testbed"
)

// spread makes an image of a raw disk whose data is all in another file.
var spread = map[string]func(b *testbed.Bed, raw string) (format, image, other string){
	"backing file": func(b *testbed.Bed, raw string) (string, string, string) {
		base, middle, top := b.Clone(raw), b.Path(".qcow2"), b.Path(".qcow2")
		b.Tool("qemu-img", "create", "-f", "qcow2", "-F", "raw", "-b", base, middle)
		b.Tool("qemu-img", "create", "-f", "qcow2", "-F", "qcow2", "-b", middle, top)
		return "qcow2", top, base
	},
	"data file": func(b *testbed.Bed, raw string) (string, string, string) {
		image, data := b.Path(".qcow2"), b.Path(".data")
		b.Tool("qemu-img", "convert", "-f", "raw", "-O", "qcow2", "-o", "data_file="+data, raw, image)
		return "qcow2", image, data
	},
	"extent": func(b *testbed.Bed, raw string) (string, string, string) {
		image := b.Path(".vmdk")
		b.Tool("qemu-img", "convert", "-f", "raw", "-O", "vmdk", "-o", "subformat=monolithicFlat", raw, image)
		return "vmdk", image, strings.TrimSuffix(image, ".vmdk") + "-flat.vmdk"
	},
}

func TestAnImagesOtherFilesAreNamedAndWatched(t *testing.T) {
	for name, create := range spread {
		testbed.Case(t, name, func(b *testbed.Bed) {
			format, image, other := create(b, b.Dense(16*MiB))
			dst := b.Path(".img")
			p := b.Start("run", "--rate=256K", "-f", format, image, dst)
			b.AwaitConfirmed(p, 1)
			b.Spoil(other, 555_555)
			p.Expect(testbed.Differs).Says("also uses .*"+other, "has changed")
			b.Run(testbed.OK, "resume", "--rate=0")
			b.Same(other, dst)
			b.Run(testbed.OK, "resume")
		})
	}
}

func TestAnOlderFileInThePlaceOfAFarBackingFileIsNoticed(t *testing.T) {
	b := testbed.Parallel(t)
	testbed.NewSite(b).Far()
	older, newer := twoVersions(b, MiB)
	format, image, base := spread["backing file"](b, newer)
	b.Run(testbed.OK, "run", "-f", format, "far:"+image, b.Path(".img")).Says("also uses .*" + base)
	b.Must(os.Chtimes(older, time.Unix(1e9, 0), time.Unix(1e9, 0)))
	b.Must(os.Rename(older, base))
	b.Run(testbed.Differs, "resume").Says("has changed")
}

func TestAWriteToADestinationsExtentOrDataFileIsNoticed(t *testing.T) {
	for _, name := range []string{"data file", "extent"} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			format, image, other := spread[name](b, b.Dense(2*MiB))
			b.Run(testbed.OK, "run", "-O", format, b.Dense(2*MiB), image).Says("destination image also uses " + other)
			b.Run(testbed.OK, "resume")
			b.Spoil(other, 555_555)
			b.Run(testbed.Differs, "resume")
		})
	}
}

func TestAVMDKSnapshotOfAnotherParentIsRefusedAsAWhole(t *testing.T) {
	for _, subformat := range []string{"monolithicSparse", "twoGbMaxExtentSparse"} {
		testbed.Case(t, subformat, func(b *testbed.Bed) {
			raw, base, snapshot, top, dst := b.Dense(MiB), b.Path(".vmdk"), b.Path(".vmdk"), b.Path(".qcow2"), b.Path(".img")
			b.Tool("qemu-img", "convert", "-f", "raw", "-O", "vmdk", "-o", "subformat="+subformat, raw, base)
			b.Tool("qemu-img", "create", "-f", "vmdk", "-o", "subformat="+subformat, "-F", "vmdk", "-b", base, snapshot)
			b.Tool("qemu-img", "create", "-f", "qcow2", "-F", "vmdk", "-b", snapshot, top)
			b.CopyAndCompare(raw, dst, "-f", "vmdk", snapshot, dst)
			b.Tool("qemu-io", "-f", "vmdk", "-c", "write 0 512", base)
			unchanged := b.Watch(dst)
			anew(b, testbed.Refused, "--fill-bad", "-f", "vmdk", snapshot, dst).Says("CID")
			anew(b, testbed.Refused, "--fill-bad", "-f", "qcow2", top, dst).Says("CID")
			unchanged()
		})
	}
}

func TestADestinationThatWouldStoreTwoBlocksInOnePlaceIsNotWritten(t *testing.T) {
	const vdiDataAt, vdiUsed, vdiMap, vhdxTable = 0x158, 0x184, 512, 2 * MiB
	for name, damage := range map[string]func(b *testbed.Bed, image string){
		"vdi count": func(b *testbed.Bed, image string) { b.Poke(image, vdiUsed, binary.LittleEndian.AppendUint32(nil, 1)) },
		"vdi offset": func(b *testbed.Bed, image string) {
			b.Poke(image, vdiDataAt, binary.LittleEndian.AppendUint32(nil, vdiMap))
		},
		"vdi map":    func(b *testbed.Bed, image string) { b.Poke(image, vdiMap+4, b.Peek(image, vdiMap, 4)) },
		"vhdx table": func(b *testbed.Bed, image string) { b.Poke(image, vhdxTable+8, b.Peek(image, vhdxTable, 8)) },
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			format, image, raw := strings.Fields(name)[0], b.Path(".image"), b.Dense(3*MiB)
			b.Tool("qemu-img", "convert", "-f", "raw", "-O", format, "-o", map[string]string{"vdi": "static=off", "vhdx": "block_size=1M"}[format], raw, image)
			anew(b, testbed.OK, "-O", format, raw, image)
			damage(b, image)
			unchanged := b.Watch(image)
			anew(b, testbed.Refused, "-O", format, raw, image).Says("damaged")
			unchanged()
		})
	}
}

func TestAnImageThatRestsOnItselfIsRefused(t *testing.T) {
	b := testbed.Parallel(t)
	first, second := b.Path(".qcow2"), b.Path(".qcow2")
	for image, backing := range map[string]string{first: second, second: first} {
		b.Tool("qemu-img", "create", "-u", "-f", "qcow2", "-b", "./"+filepath.Base(backing), "-F", "qcow2", image, "1M")
	}
	b.Run(testbed.Refused, "run", "-f", "qcow2", first, b.Path(".img")).Says("rests on itself")
}
