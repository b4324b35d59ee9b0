package scheduler

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/zeebo/xxh3"

	"nbdcpy/journal"
)

const pageSize = 4096

// mask has a bit for each 64th of a block, set where there may be data.
type mask uint64

const (
	maskBits      = 64
	allData  mask = 1<<maskBits - 1
)

// maskOf covers the bytes from start to end of a block.
func (m *machine) maskOf(start, end int64) mask {
	grain := m.job.BlockSize / maskBits
	return allData << (start / grain) & (allData >> (maskBits - 1 - (end-1)/grain))
}

// pageSet has a bit for each page of a block.
type pageSet [journal.BlockSize / pageSize / 64]uint64

// add includes the pages that lie wholly between two offsets in the block.
func (s *pageSet) add(start, end int64) {
	for page := (start + pageSize - 1) / pageSize; page < end/pageSize; page++ {
		s[page/64] |= 1 << (page % 64)
	}
}

// covers reports whether every byte between two offsets is included.
func (s *pageSet) covers(start, end int64) bool {
	for page := start / pageSize; page*pageSize < end; page++ {
		if s[page/64]&(1<<(page%64)) == 0 {
			return false
		}
	}
	return true
}

var zeroPage [pageSize]byte

// isZero leans on bytes.Equal, which is vectorised.
func isZero(buf []byte) bool {
	if len(buf) >= 8 && binary.NativeEndian.Uint64(buf) != 0 {
		return false
	}
	for len(buf) > 0 {
		n := min(len(buf), pageSize)
		if !bytes.Equal(buf[:n], zeroPage[:n]) {
			return false
		}
		buf = buf[n:]
	}
	return true
}

func hasZeroPage(buf []byte) bool {
	for page := range slices.Chunk(buf, pageSize) {
		if isZero(page) {
			return true
		}
	}
	return false
}

func sumOf(buf []byte) journal.Sum {
	if isZero(buf) {
		return journal.Sum{}
	}
	h := xxh3.Hash128(buf)
	return journal.Sum{Hi: h.Hi, Lo: h.Lo}
}

// somePage picks a page of a span of bytes. The choice varies with the span, so
// that witnesses do not all fall on the same place in their blocks.
func somePage(bytes journal.Span) journal.Span {
	pages := (bytes.Len() + pageSize - 1) / pageSize
	start := bytes.Start + int64(uint64(bytes.End)*0x9e3779b97f4a7c15>>33)%pages*pageSize
	return journal.Span{Start: start, End: min(start+pageSize, bytes.End)}
}

// findWitness picks a page of a filled slot, and one with data if there is any.
func (s *slot) findWitness() journal.Witness {
	page := somePage(s.bytes)
	for s.sum != (journal.Sum{}) && isZero(s.at(page)) {
		if page.Start = page.End; page.Start == s.bytes.End {
			page.Start = s.bytes.Start
		}
		page.End = min(page.Start+pageSize, s.bytes.End)
	}
	return journal.Witness{Bytes: page, Sum: sumOf(s.at(page))}
}
