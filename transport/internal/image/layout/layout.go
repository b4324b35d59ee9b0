// Package layout reads the tables of an image file, to find the faults that QEMU
// passes over. Above all, QEMU reads what lies beyond the end of a file as zeroes,
// so half a download gives a disk of the full size and no error.
//
// It judges only what it understands. A header that makes no sense is left to QEMU.
package layout

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"iter"
)

var be, le = binary.BigEndian, binary.LittleEndian

const (
	sectorBytes = 512
	// A read takes at least minReadBytes, and doubles up to maxReadBytes while each follows on the last.
	minReadBytes = 4 << 10
	maxReadBytes = 1 << 20
)

// Notes is what a sound image needs of its caller.
type Notes struct {
	// SizeInFooter says that a VHD's size must not be worked out from its geometry.
	SizeInFooter bool
}

// Flaw says why QEMU would give a wrong disk. Its text follows the file's name.
type Flaw string

func (f Flaw) Error() string { return string(f) }

// Short is the Flaw of a file that ends before the byte that it should reach.
func Short(size int64, needed uint64) Flaw {
	return Flaw(fmt.Sprintf("is cut short or damaged: it has %d bytes, and needs at least %d", size, needed))
}

// checks has QEMU's names for the formats. Each passes over a file that lacks its magic.
var checks = map[string]func(*file){"qcow2": checkQcow2, "vmdk": checkVMDK, "vdi": checkVDI, "vpc": checkVHD, "vhdx": checkVHDX}

// Check examines a file of the named format, and passes any that it does not know.
// The error is a Flaw, or else that of a read or of ctx. The notes hold as far as it has come.
func Check(ctx context.Context, format string, r io.ReaderAt, size int64) (Notes, error) {
	f := &file{ctx: ctx, r: r, size: uint64(size)}
	return f.check(format)
}

func (f *file) check(format string) (Notes, error) {
	if check := checks[format]; check != nil {
		check(f)
	}
	return f.Notes, f.err
}

// file keeps its first error, after which it gives no more bytes.
type file struct {
	Notes
	ctx      context.Context
	r        io.ReaderAt
	size     uint64
	err      error
	writable bool

	window   []byte // the latest read, which is never overwritten
	windowAt uint64
}

func (f *file) holds(offset, length uint64) bool { return offset <= f.size && length <= f.size-offset }

// need finds fault with the file unless it holds these bytes.
func (f *file) need(offset, length uint64) bool {
	if f.err == nil && !f.holds(offset, length) {
		f.err = Short(int64(f.size), max(offset+length, offset))
	}
	return f.err == nil
}

// read returns bytes that the file needs, or nil. The caller bounds the length.
func (f *file) read(offset, length uint64) []byte {
	if !f.need(offset, length) {
		return nil
	}
	if f.err = f.ctx.Err(); f.err != nil { // tables that all lie in the window would take no read
		return nil
	}
	if end := f.windowAt + uint64(len(f.window)); offset < f.windowAt || offset+length > end {
		ahead := uint64(minReadBytes)
		if f.windowAt <= offset && offset <= end {
			ahead = min(max(2*uint64(len(f.window)), ahead), maxReadBytes)
		}
		f.window, f.windowAt = make([]byte, min(max(length, ahead), f.size-offset)), offset
		if n, err := f.r.ReadAt(f.window, int64(offset)); n < len(f.window) {
			f.err = err
			return nil
		}
	}
	return f.window[offset-f.windowAt:][:length]
}

// has reports whether the file has this magic at offset.
func (f *file) has(offset uint64, magic string) bool {
	length := uint64(len(magic))
	return f.holds(offset, length) && string(f.read(offset, length)) == magic
}

// entries yields a table that the file needs, with the index of each entry.
func (f *file) entries(offset, count, width uint64) iter.Seq2[uint64, []byte] {
	return func(yield func(uint64, []byte) bool) {
		for i := uint64(0); i < count && f.err == nil; {
			piece := f.read(offset+i*width, min(count-i, maxReadBytes/width)*width)
			for ; len(piece) > 0 && f.err == nil; piece, i = piece[width:], i+1 {
				if !yield(i, piece[:width]) {
					return
				}
			}
		}
	}
}

// units returns how many of a size it takes to cover total.
func units(total, size uint64) uint64 { return total/size + min(total%size, 1) }
