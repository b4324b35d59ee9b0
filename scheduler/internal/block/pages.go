package block

import (
	"encoding/binary"
	"iter"
	"slices"

	"nbdcpy/journal"
)

// Pages has a bit for each page of a block.
type Pages [journal.BlockSize / PageSize / 64]uint64

// Add includes the pages that lie wholly between two offsets in the block.
func (p *Pages) Add(start, end int64) {
	for page := (start + PageSize - 1) / PageSize; page < end/PageSize; page++ {
		p[page/64] |= 1 << (page % 64)
	}
}

// Touch includes the pages that have any byte between two offsets in the block.
func (p *Pages) Touch(start, end int64) { p.Add(start&^(PageSize-1), end+PageSize-1) }

// Has reports whether the page with an offset in the block is included.
func (p *Pages) Has(offset int64) bool {
	page := offset / PageSize
	return p[page/64]&(1<<(page%64)) != 0
}

func (p *Pages) covers(start, end int64) bool {
	for at := start &^ (PageSize - 1); at < end; at += PageSize {
		if !p.Has(at) {
			return false
		}
	}
	return true
}

// Others returns the pages that p lacks, among those of a block's first bytes.
func (p *Pages) Others(length int64) (others Pages) {
	others.Touch(0, length)
	for i := range others {
		others[i] &^= p[i]
	}
	return others
}

// Within yields each included page of a block whose bytes start at its origin.
func (p *Pages) Within(bytes journal.Span) iter.Seq[journal.Span] {
	return func(yield func(journal.Span) bool) {
		for at := bytes.Start; at < bytes.End; at += PageSize {
			if p.Has(at-bytes.Start) && !yield(journal.Span{Start: at, End: min(at+PageSize, bytes.End)}) {
				return
			}
		}
	}
}

// Mask covers the pages in a block of this size.
func (p *Pages) Mask(size int64) (mask Mask) {
	for page := range p.Within(journal.Span{End: size}) {
		mask |= MaskOf(size, page.Start, page.End)
	}
	return mask
}

// Sums holds checksums as transport.Sum makes them: of a block, or of each of its pages.
type Sums []byte

const sumBytes = 16

// For returns room for the checksums of so many bytes in units, in the same memory if it can.
func (s Sums) For(length, unit int64) Sums {
	n := int((length + unit - 1) / unit * sumBytes)
	return slices.Grow(s[:0], n)[:n]
}

// OfPages returns the checksums of the pages of buf, in the same memory if it can.
func (s Sums) OfPages(buf []byte) Sums {
	s = s[:0]
	for page := range slices.Chunk(buf, PageSize) {
		sum := Sum(page)
		s = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(s, sum.Hi), sum.Lo)
	}
	return s
}

// At returns the checksum of the page with an offset in the block.
func (s Sums) At(offset int64) journal.Sum {
	sum := s[offset/PageSize*sumBytes:]
	return journal.Sum{Hi: binary.BigEndian.Uint64(sum), Lo: binary.BigEndian.Uint64(sum[8:])}
}

// Differing returns the pages whose checksums differ in the two, and with zeroes set also those that are zero.
func (s Sums) Differing(other Sums, zeroes bool) (pages Pages) {
	for at := int64(0); at < int64(len(s))/sumBytes*PageSize; at += PageSize {
		if sum := s.At(at); sum != other.At(at) || zeroes && sum == (journal.Sum{}) {
			pages.Add(at, at+PageSize)
		}
	}
	return pages
}

// Witness picks one of some pages, with data if any has. The choice varies with the block.
func Witness(bytes journal.Span, among Pages, sumOf func(page journal.Span) journal.Sum) (w journal.Witness) {
	from := SomePage(bytes).Start
	for _, wrapped := range [...]bool{false, true} {
		for page := range among.Within(bytes) {
			if page.Start < from != wrapped {
				continue
			}
			if w = (journal.Witness{Bytes: page, Sum: sumOf(page)}); w.Sum != (journal.Sum{}) {
				return w
			}
		}
	}
	return w
}
