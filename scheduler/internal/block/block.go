// Package block has the pure functions on one block's bytes: where its data lies,
// its checksum and witness, and the runs in which it is read and written.
package block

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/zeebo/xxh3"

	"nbdcpy/journal"
)

// PageSize is the unit of witnesses and of unreadable ranges.
const PageSize = 4096

// One spans a single block.
func One(block int64) journal.Span { return journal.Span{Start: block, End: block + 1} }

// Mask has a bit for each 64th of a block, set where there may be data.
type Mask uint64

// The width of a Mask, and the Mask of a block without holes.
const (
	MaskBits      = 64
	All      Mask = 1<<MaskBits - 1
)

// MaskOf covers the bytes from start to end of a block of this size.
func MaskOf(size, start, end int64) Mask {
	grain := size / MaskBits
	return All << (start / grain) & (All >> (MaskBits - 1 - (end-1)/grain))
}

var zeroPage [PageSize]byte

// isZero leans on bytes.Equal, which is vectorised.
func isZero(buf []byte) bool {
	if len(buf) >= 8 && binary.NativeEndian.Uint64(buf) != 0 {
		return false
	}
	for page := range slices.Chunk(buf, PageSize) {
		if !bytes.Equal(page, zeroPage[:len(page)]) {
			return false
		}
	}
	return true
}

// HasZeroPage reports whether any page of buf is zero.
func HasZeroPage(buf []byte) bool {
	for page := range slices.Chunk(buf, PageSize) {
		if isZero(page) {
			return true
		}
	}
	return false
}

// Sum is the journal's checksum of buf.
func Sum(buf []byte) journal.Sum {
	if isZero(buf) {
		return journal.Sum{}
	}
	return journal.Sum(xxh3.Hash128(buf))
}

// SomePage picks a page of a span of bytes. The choice varies with the span, so
// that witnesses do not all fall on the same place in their blocks.
func SomePage(bytes journal.Span) journal.Span {
	pages := (bytes.Len() + PageSize - 1) / PageSize
	start := bytes.Start + int64(uint64(bytes.End)*0x9e3779b97f4a7c15>>33)%pages*PageSize
	return journal.Span{Start: start, End: min(start+PageSize, bytes.End)}
}
