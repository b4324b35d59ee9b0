package nbd

import (
	"slices"
	"sort"
)

// maxFragments bounds the memory and time that chunks out of order can cost.
const maxFragments = 8192

// coverage is the parts of a read that have arrived: sorted, and never touching.
type coverage []span

type span struct{ start, end int64 }

func (c *coverage) add(start, end int64) error {
	s := *c
	i := sort.Search(len(s), func(i int) bool { return s[i].end > start })
	if i < len(s) && s[i].start < end {
		return violation("chunks that overlap")
	}
	joinsLeft, joinsRight := i > 0 && s[i-1].end == start, i < len(s) && s[i].start == end
	switch {
	case joinsLeft && joinsRight:
		s[i-1].end = s[i].end
		*c = slices.Delete(s, i, i+1)
	case joinsLeft:
		s[i-1].end = end
	case joinsRight:
		s[i].start = start
	case len(s) == maxFragments:
		return violation("a read scattered over more than %d fragments", maxFragments)
	default:
		*c = slices.Insert(s, i, span{start, end})
	}
	return nil
}

func (c coverage) whole(length int64) bool {
	return length == 0 || len(c) == 1 && c[0] == span{0, length}
}
