package export

import (
	"slices"

	"nbdcpy/transport/internal/driver"
)

// reading is what one link gives for some pages. Its requests are probes: they
// have buffers of their own, and count for neither the link's load nor its silence.
type reading struct {
	pages  []page // with the sums that were read
	failed []bool
	left   int
}

// recalled is a reading that was made earlier.
func recalled(pages ...page) *reading {
	return &reading{pages: slices.Clone(pages), failed: make([]bool, len(pages))}
}

// probe starts to read pages.
func (l *link) probe(pages ...page) *reading {
	into := recalled(pages...)
	for i, p := range pages {
		op := driver.Op{Kind: driver.Read, Offset: p.offset, Buf: make([]byte, p.length)}
		pending, err := l.owner.translate(&op)
		if into.failed[i] = err != nil; err == nil {
			r := l.accept(&op, pending)
			r.reading, r.index = into, i
			into.left++
			l.probes++
		}
	}
	return into
}

func (l *link) finishProbe(r *request) {
	into := r.reading
	into.pages[r.index].sum, into.failed[r.index] = sumOf(r.Buf), r.err != nil
	into.left--
	l.probes--
}

func (r *reading) done() bool { return r.left == 0 }

// agreesWith reports whether r has all that the other could read of the same pages.
func (r *reading) agreesWith(other *reading) bool {
	for i, p := range other.pages {
		if !other.failed[i] && (r.failed[i] || r.pages[i] != p) {
			return false
		}
	}
	return true
}

// telling reports whether anything but zeroes was read.
func (r *reading) telling() bool {
	for i, p := range r.pages {
		if !r.failed[i] && p.sum != 0 {
			return true
		}
	}
	return false
}
