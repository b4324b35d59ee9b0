package layout

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"slices"
	"testing"
)

// sparse returns size bytes, which are zero but for these strings at their offsets.
func sparse(size int, fields map[int]string) []byte {
	b := make([]byte, size)
	for at, field := range fields {
		copy(b[at:], field)
	}
	return b
}

// seeds are sound files that need their last byte. Each is a head, a gap of zeroes and a tail.
var seeds = []struct {
	format string
	head   []byte
	gap    uint32
	tail   []byte
}{
	{"qcow2", qcow2Seed("\x00\x00\x00\x00\x00\x00\x06\x00"), 0, make([]byte, 512)},
	{"qcow2", qcow2Seed("\x60\x00\x00\x00\x00\x00\x06\x00"), 0, sparse(517, map[int]string{0: "\x01\x00\x02\xff\xfd"})}, // one stored block of deflate
	{"vmdk", sparse(1028, map[int]string{0: "KDMV", 12: "\x01", 20: "\x01", 44: "\x01", 56: "\x01", 512: "\x02", 1024: "\x03"}), 1020, nil},
	{"vmdk", sparse(1548, map[int]string{0: "KDMV", 10: "\x02", 12: "\x01", 20: "\x01", 44: "\x01", 56: "\x01", 77: "\x01", 512: "\x02", 1024: "\x03", 1544: "\x09"}), 9, nil},
	{"vdi", sparse(516, map[int]string{0x40: "\x7f\x10\xda\xbe\x01\x00\x01\x00", 0x155: "\x02", 0x159: "\x04", 0x171: "\x02", 0x17a: "\x10", 0x180: "\x01"}), 1020, nil},
	{"vpc", []byte(vhdMagic), 504, []byte(vhdMagic)},
	{"vhdx", []byte("vhdxfile"), vhdxRegionsAt - 8, sparse(256, map[int]string{
		0: "regi", 8: "\x02", 16: vhdxTable + "\xe0\x00\x03", 48: vhdxMetadata + "\x50\x00\x03",
		80: "metadata", 90: "\x03", 112: vhdxParameters + "\x80", 144: vhdxDiskSize + "\x88", 176: vhdxSectorSize + "\x84",
		208: "\x00\x00\x10", 212: "\x00\x02", 216: "\x00\x01\x03", 224: "\x06",
	})},
}

// qcow2Seed returns the three clusters of 512 bytes that map a disk of one by this entry.
func qcow2Seed(entry string) []byte {
	return sparse(1536, map[int]string{
		0: "QFI\xfb", 7: "\x03", 23: "\x09", 30: "\x02", 39: "\x01", 46: "\x02", 79: "\x01", 518: "\x04", 1024: entry,
	})
}

// boundedReader fails the test for a read outside the file.
type boundedReader struct {
	t     *testing.T
	image []byte
}

func (r boundedReader) ReadAt(p []byte, offset int64) (int, error) {
	if offset < 0 || offset > int64(len(r.image)-len(p)) {
		r.t.Fatalf("a read of %d bytes at %d, in a file of %d", len(p), offset, len(r.image))
	}
	return copy(p, r.image[offset:]), nil
}

// FuzzCheck takes a file with a gap, which keeps a VHDX's input small.
func FuzzCheck(f *testing.F) {
	formats := slices.Sorted(maps.Keys(checks))
	for _, s := range seeds {
		image := slices.Concat(s.head, make([]byte, s.gap), s.tail)
		for cut := range 2 {
			if _, err := Check(f.Context(), s.format, bytes.NewReader(image), int64(len(image)-cut)); (err != nil) != (cut > 0) {
				f.Fatalf("the %s seed of %d bytes, less %d: %v", s.format, len(image), cut, err)
			}
		}
		f.Add(uint8(slices.Index(formats, s.format)), s.head, s.gap, s.tail)
	}
	for _, needy := range dependents {
		if len(needy.image) < vhdxRegionsAt {
			f.Add(uint8(slices.Index(formats, needy.format)), needy.image, uint32(0), []byte(nil))
		}
	}
	f.Fuzz(func(t *testing.T, format uint8, head []byte, gap uint32, tail []byte) {
		image := slices.Concat(head, make([]byte, gap%(256<<10)), tail)
		name, reader, size := formats[int(format)%len(formats)], boundedReader{t, image}, int64(len(image))
		// Tables that lead to one another may take as long as the context allows.
		_, read := Check(&lateContext{t.Context(), 1000}, name, reader, size)
		_, written := CheckWritable(&lateContext{t.Context(), 1000}, name, reader, size)
		for _, err := range []error{read, written, Standalone(name, reader, size)} {
			_, flawed := errors.AsType[Flaw](err)
			if _, needy := errors.AsType[Dependence](err); err != nil && !flawed && !needy && !errors.Is(err, context.DeadlineExceeded) {
				t.Fatal(err)
			}
		}
		ReadVMDKLink(reader, size)
	})
}
