package layout

import (
	"bytes"
	"context"
	"io"
	"slices"
)

// HeadBytes at the start of a file decide whether QEMU opens any other for it. It
// never opens the parent of a VHD, a VHDX or a VDI, whose flags may lie further in.
const HeadBytes = 64 << 10

// Dependence says how an image needs another file. Its text follows the file's name.
type Dependence string

func (d Dependence) Error() string { return string(d) }

var dependences = map[string]func(*file) Dependence{
	"qcow2": qcow2Dependence, "vmdk": vmdkDependence, "vdi": vdiDependence, "vpc": vhdDependence, "vhdx": vhdxDependence,
}

// Standalone returns nil only for an image that holds all of its disk, if QEMU is told
// this format. The error is a Dependence, a Flaw, or that of a read.
func Standalone(format string, r io.ReaderAt, size int64) error {
	f := &file{ctx: context.Background(), r: r, size: uint64(size)}
	if find := dependences[format]; find != nil {
		if found := find(f); found != "" && f.err == nil {
			return found
		}
	}
	return f.err
}

// padded reads as QEMU does, which finds zeroes beyond the end.
func (f *file) padded(offset, length uint64) []byte {
	b := make([]byte, length)
	if offset < f.size {
		copy(b, f.read(offset, min(length, f.size-offset)))
	}
	return b
}

func qcow2Dependence(f *file) Dependence {
	switch h := f.padded(0, 80); {
	case string(h[:4]) != "QFI\xfb":
	case be.Uint64(h[8:]) != 0:
		return "names a backing file"
	case be.Uint32(h[4:]) > 2 && be.Uint64(h[72:])&qcow2DataFile != 0:
		return "keeps its data in a separate file"
	}
	return ""
}

func vmdkDependence(f *file) Dependence {
	h := f.padded(0, sectorBytes)
	// QEMU takes all that lacks a magic for a descriptor, and goes by the descriptor of an extent without capacity.
	if !vmdkSparse(h) || le.Uint64(h[12:]) == 0 {
		return "holds no disk of its own: it is a VMDK descriptor, which lists extents, or no VMDK at all"
	}
	// QEMU looks in the second sector, wherever the header says that the descriptor is.
	for _, sector := range []uint64{1, min(le.Uint64(h[28:]), f.size/sectorBytes)} {
		_, hint, found := bytes.Cut(vmdkText(f, sector), []byte("parentFileNameHint"))
		if found && !bytes.HasPrefix(hint, []byte(`=""`)) {
			return "is a snapshot, which names a parent"
		}
	}
	return ""
}

func vmdkSparse(header []byte) bool {
	return string(header[:4]) == "KDMV" || string(header[:4]) == "COWD"
}

// vmdkText returns as much of the descriptor at a sector as QEMU searches.
func vmdkText(f *file, sector uint64) []byte {
	text, _, _ := bytes.Cut(f.padded(sector*sectorBytes, 20*sectorBytes), []byte{0})
	return text
}

func vdiDependence(f *file) Dependence {
	const normal, fixed = 1, 2
	h := f.padded(0, sectorBytes)
	kind, parentIDs := le.Uint32(h[0x4c:]), h[0x1a8:0x1c8]
	if bytes.HasPrefix(h[0x40:], []byte(vdiMagic)) && (kind > max(normal, fixed) || slices.Max(parentIDs) != 0) {
		return "is a differencing VDI, which needs its parent"
	}
	return ""
}

func vhdDependence(f *file) Dependence {
	for _, at := range []uint64{0, (max(f.size, 1) - 1) &^ (sectorBytes - 1)} {
		if footer := f.padded(at, vhdFooterBytes); bytes.HasPrefix(footer, []byte(vhdMagic)) && be.Uint32(footer[60:]) == vhdDifferencing {
			return "is a differencing VHD, which needs its parent"
		}
	}
	return ""
}

func vhdxDependence(f *file) Dependence {
	if regions := vhdxRegions(f); regions != nil && vhdxItems(f, regions[vhdxMetadata]).hasParent {
		return "is a differencing VHDX, which needs its parent"
	}
	return ""
}
