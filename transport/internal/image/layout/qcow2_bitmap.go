package layout

import (
	"context"
	"io"
)

const (
	qcow2BitmapsExtension = 0x23852875
	// qcow2BitmapsKept is the feature that a writer clears if it does not know bitmaps.
	qcow2BitmapsKept = 1 << 0

	bitmapInUse      = 1 << 0
	bitmapAuto       = 1 << 1
	bitmapEntryBytes = 24 // before its extra data and its name
	maxBitmaps       = 65535
)

// Bitmap is what a qcow2 file says of one of its dirty bitmaps.
type Bitmap struct {
	Enabled bool // it records changes
	// InUse says that a QEMU has loaded it and not stored it again.
	InUse bool
	// Outdated says that the image has been written without regard to it.
	Outdated bool
}

// Qcow2Bitmap finds nothing in a file of another format, or one that it cannot follow.
func Qcow2Bitmap(ctx context.Context, r io.ReaderAt, size int64, name string) (b Bitmap, found bool) {
	f := &file{ctx: ctx, r: r, size: uint64(size)}
	if !f.has(0, "QFI\xfb\x00\x00\x00\x03") {
		return b, false
	}
	h := f.read(0, 104)
	if h == nil || be.Uint32(h[20:]) > 21 {
		return b, false
	}
	extension := f.qcow2Extension(uint64(be.Uint32(h[100:])), 1<<be.Uint32(h[20:]), qcow2BitmapsExtension)
	if len(extension) < 24 {
		return b, false
	}
	at := be.Uint64(extension[16:])
	for range min(be.Uint32(extension), maxBitmaps) {
		entry := f.read(at, bitmapEntryBytes)
		if entry == nil {
			break
		}
		flags, nameBytes, nameAt := be.Uint32(entry[12:]), uint64(be.Uint16(entry[18:])), at+bitmapEntryBytes+uint64(be.Uint32(entry[20:]))
		if nameBytes == uint64(len(name)) && f.has(nameAt, name) {
			return Bitmap{Enabled: flags&bitmapAuto != 0, InUse: flags&bitmapInUse != 0, Outdated: be.Uint64(h[88:])&qcow2BitmapsKept == 0}, true
		}
		at = units(nameAt+nameBytes, 8) * 8
	}
	return b, false
}

// qcow2Extension returns the data of one of the extensions that follow the header in the first cluster.
func (f *file) qcow2Extension(at, cluster uint64, wanted uint32) []byte {
	for at+8 <= cluster {
		head := f.read(at, 8)
		if head == nil || be.Uint32(head) == 0 {
			break
		}
		length := uint64(be.Uint32(head[4:]))
		if be.Uint32(head) == wanted && at+8+length <= cluster {
			return f.read(at+8, length)
		}
		at += 8 + units(length, 8)*8
	}
	return nil
}
