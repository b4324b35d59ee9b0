package endpoints

import (
	"encoding/binary"
	"os"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func cutInHalf(b *testbed.Bed, path string) { b.Must(os.Truncate(path, b.Size(path)/2)) }

func TestHalfAnImageIsRefusedInAFileOnADeviceAndAtAURL(t *testing.T) {
	for _, format := range []string{"qcow2", "vmdk", "vdi"} {
		testbed.Case(t, format, func(b *testbed.Bed) {
			raw, dst := b.Dense(2*MiB), b.Path(".img")
			image := converted(b, raw, format)
			cutInHalf(b, image)
			for _, source := range []string{image, b.Loop(image, "--read-only"), publish(b, image).URL} {
				anew(b, testbed.Refused, "-f", format, source, dst).Says("is cut short")
			}
			b.Exec("export", "-f", format, image).Expect(testbed.Refused).Says("is cut short")
			if testbed.Exists(dst) {
				b.Errorf("a refusal has created the destination")
			}
			anew(b, testbed.OK, "[", "qemu-nbd", "-f", format, image, "]", dst) // as the refusal advises
			b.SameIn(raw, dst, [2]int64{0, 512 * KiB})
		})
	}
}

// QEMU would give the missing grains' places to others.
func TestHalfAnImageIsNoDestination(t *testing.T) {
	b := testbed.Parallel(t)
	image := converted(b, b.Dense(2*MiB), "vmdk")
	cutInHalf(b, image)
	unchanged := b.Watch(image)
	anew(b, testbed.Refused, "-O", "vmdk", b.Dense(2*MiB), image).Says("is cut short")
	unchanged()
}

func TestAnImageThatRestsOnHalfAFileIsRefused(t *testing.T) {
	for subformat, suffix := range map[string]string{"monolithicSparse": "", "monolithicFlat": "-flat", "twoGbMaxExtentSparse": "-s001"} {
		testbed.Case(t, subformat, func(b *testbed.Bed) {
			raw, base, middle, top, dst := b.Dense(MiB), b.Path(".vmdk"), b.Path(".qcow2"), b.Path(".qcow2"), b.Path(".img")
			b.Tool("qemu-img", "convert", "-f", "raw", "-O", "vmdk", "-o", "subformat="+subformat, raw, base)
			b.Tool("qemu-img", "create", "-f", "qcow2", "-b", base, "-F", "vmdk", middle)
			b.Tool("qemu-img", "create", "-f", "qcow2", "-b", middle, "-F", "qcow2", top)
			anew(b, testbed.OK, "-f", "qcow2", top, dst)
			b.Same(raw, dst)
			data := strings.TrimSuffix(base, ".vmdk") + suffix + ".vmdk"
			cutInHalf(b, data)
			anew(b, testbed.Refused, "-f", "qcow2", top, dst).Says("rests on " + data + ", which is cut short")
		})
	}
}

// editFooters changes both copies of a dynamic VHD's footer, and mends their checksum.
func editFooters(b *testbed.Bed, image string, edit func(footer []byte)) {
	footer := b.Peek(image, 0, 512)
	edit(footer)
	clear(footer[64:68])
	var sum uint32
	for _, each := range footer {
		sum += uint32(each)
	}
	binary.BigEndian.PutUint32(footer[64:], ^sum)
	b.Poke(image, 0, footer)
	b.Poke(image, b.Size(image)-512, footer)
}

func TestAVHDIsNeverCutToItsGeometryOrReadWithoutItsParent(t *testing.T) {
	b := testbed.Parallel(t)
	raw, image, dst := b.Dense(MiB), b.Path(",a.vhd"), b.Path(".img")
	b.Tool("qemu-img", "convert", "-f", "raw", "-O", "vpc", "-o", "force_size=on", raw, image)
	editFooters(b, image, func(footer []byte) {
		copy(footer[28:], "wa\x00\x00")         // Azure
		copy(footer[56:], []byte{0, 30, 4, 17}) // cylinders, heads and sectors for 4 KiB less
	})
	for _, source := range []string{image, publish(b, image).URL} {
		anew(b, testbed.OK, "-f", "vhd", source, dst)
		b.Same(raw, dst)
	}
	editFooters(b, image, func(footer []byte) { footer[63] = 4 })
	anew(b, testbed.Refused, "-f", "vhd", image, dst).Says("differencing")
}
