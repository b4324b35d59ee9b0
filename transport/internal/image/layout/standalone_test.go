package layout

import (
	"bytes"
	"errors"
	"slices"
	"testing"
)

const snapshotText = "CID=1\nparentCID=a2\nparentFileNameHint=\"base.vmdk\"\n"

var dependents = []struct {
	what, format string
	image        []byte
}{
	{"backing file", "qcow2", sparse(512, map[int]string{0: "QFI\xfb", 7: "\x02", 15: "\x70"})},
	{"data file", "qcow2", sparse(512, map[int]string{0: "QFI\xfb", 7: "\x03", 79: "\x04"})},
	{"descriptor", "vmdk", []byte("createType=\"monolithicFlat\"\nRW 8 FLAT \"flat\" 0\n")},
	{"embedded descriptor", "vmdk", sparse(1024, map[int]string{0: "KDMV", 28: "\x01", 512: "RW 8 FLAT \"flat\" 0\n"})},
	{"parent", "vmdk", sparse(1024, map[int]string{0: "KDMV", 12: "\x01", 28: "\x01", 512: snapshotText})},
	{"parent where only QEMU looks", "vmdk", sparse(2048, map[int]string{0: "KDMV", 12: "\x01", 28: "\x03", 512: snapshotText})},
	{"parent where QEMU does not look", "vmdk", sparse(2048, map[int]string{0: "KDMV", 12: "\x01", 28: "\x03", 1536: snapshotText})},
	{"parent of an old extent", "vmdk", sparse(1024, map[int]string{0: "COWD", 12: "\x01", 512: snapshotText})},
	{"type", "vdi", sparse(512, map[int]string{0x40: vdiMagic, 0x4c: "\x04"})},
	{"parent", "vdi", sparse(512, map[int]string{0x40: vdiMagic, 0x4c: "\x01", 0x1a8: "\x01"})},
	{"type", "vpc", sparse(1024, map[int]string{0: vhdMagic, 63: "\x04"})},
	{"flag", "vhdx", sparse(vhdxRegionsAt+256, map[int]string{
		0: "vhdxfile", vhdxRegionsAt: "regi\x00\x00\x00\x00\x01", vhdxRegionsAt + 16: vhdxMetadata + "\x50\x00\x03",
		vhdxRegionsAt + 80: "metadata\x00\x00\x01", vhdxRegionsAt + 112: vhdxParameters + "\x80", vhdxRegionsAt + 212: "\x02",
	})},
}

func TestEachWayOfNamingAnotherFileIsFound(t *testing.T) {
	for _, c := range dependents {
		err := Standalone(c.format, bytes.NewReader(c.image), int64(len(c.image)))
		if _, needy := errors.AsType[Dependence](err); !needy {
			t.Errorf("%s, by its %s: %v", c.format, c.what, err)
		}
	}
}

func TestAnImageThatNamesNothingStandsAlone(t *testing.T) {
	for _, s := range seeds {
		image := slices.Concat(s.head, make([]byte, s.gap), s.tail)
		if err := Standalone(s.format, bytes.NewReader(image), int64(len(image))); err != nil {
			t.Errorf("%s: %v", s.format, err)
		}
	}
}

func TestTheIDsOfAVMDKAreReadFromEitherKindOfDescriptor(t *testing.T) {
	for _, image := range [][]byte{[]byte(snapshotText), sparse(1024, map[int]string{0: "KDMV", 512: snapshotText})} {
		if link := ReadVMDKLink(bytes.NewReader(image), int64(len(image))); link == nil || *link != (VMDKLink{1, 0xa2, "base.vmdk"}) {
			t.Errorf("%+v", link)
		}
	}
}
