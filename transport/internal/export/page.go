package export

import (
	"bytes"
	"math/rand/v2"
	"slices"

	"github.com/zeebo/xxh3"
)

const (
	pageBytes      = 1024
	leastPageBytes = 512
	// A sample has this many pages, which fit into TCP's first window.
	samplePages = 8
)

var zeroPage [pageBytes]byte

// page is a small piece of a disk, at any alignment, with what it holds. The zero page is none.
type page struct {
	offset, length int64
	sum            uint64
}

func (p page) overlaps(offset, length int64) bool {
	return offset < p.offset+p.length && p.offset < offset+length
}

// sumOf is zero for zeroes.
func sumOf(data []byte) uint64 {
	if bytes.Equal(data, zeroPage[:len(data)]) {
		return 0
	}
	return xxh3.Hash(data) | 1
}

// tellingPage returns the last page that is not zero of the data at offset, if there is one.
func tellingPage(offset int64, data []byte) page {
	for end := len(data); end >= leastPageBytes; end -= pageBytes {
		start := max(end-pageBytes, 0)
		if sum := sumOf(data[start:end]); sum != 0 {
			return page{offset + int64(start), int64(end - start), sum}
		}
	}
	return page{}
}

// sample is a choice of the telling pages that the caller has read: the latest
// comes last, and the others are drawn evenly from all before it.
type sample struct {
	pages []page
	seen  int
}

// take looks at the data that a read has brought.
func (s *sample) take(offset int64, data []byte) {
	step := max(len(data)/max(samplePages-len(s.pages), 1)&^(pageBytes-1), pageBytes)
	for at := 0; at < len(data); at += step {
		if p := tellingPage(offset+int64(at), data[at:min(at+step, len(data))]); p.length > 0 {
			s.add(p)
		}
	}
}

func (s *sample) add(p page) {
	s.forget(p.offset, p.length)
	if s.seen++; len(s.pages) < samplePages {
		s.pages = append(s.pages, p)
		return
	}
	const latest = samplePages - 1
	if i := rand.IntN(s.seen); i < latest {
		s.pages[i] = s.pages[latest]
	}
	s.pages[latest] = p
}

// forget drops the pages in a range.
func (s *sample) forget(offset, length int64) {
	s.pages = slices.DeleteFunc(s.pages, func(p page) bool { return p.overlaps(offset, length) })
}

// hull is the least range that covers some others.
type hull struct{ start, end int64 }

func (h *hull) add(offset, length int64) {
	if h.end == 0 {
		h.start = offset
	}
	h.start, h.end = min(h.start, offset), max(h.end, offset+length)
}

func (h hull) overlaps(offset, length int64) bool { return offset < h.end && h.start < offset+length }
