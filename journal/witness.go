package journal

import (
	"iter"
	"slices"
)

// Witness is the checksum of one page of a confirmed block. It lets a job tell
// its own disks from others.
type Witness struct {
	Bytes Span
	Sum   Sum
}

// Witnesses is a bounded sample of the witnesses that were offered. A place
// with an empty span is free.
type Witnesses struct {
	spread [20]Witness // those of lowest rank: an even sample, whatever the order of offers
	recent [8]Witness  // newest first: a server that lost its cache lacks these
	zero   [4]Witness  // as spread, but of zero pages, for disks with little data
	// changed is as recent, for blocks that a later pass rewrote: a disk that was
	// rolled back lacks these, and no number of unchanged blocks displaces them.
	changed [8]Witness
}

// format1Groups is how many of the groups format 1 stores.
const format1Groups = 3

// All yields each witness once.
func (ws *Witnesses) All() iter.Seq[Witness] {
	return func(yield func(Witness) bool) {
		for n, group := range ws.groups() {
			for _, w := range group {
				twice := n < format1Groups && slices.Contains(ws.changed[:], w)
				if w.Bytes.Len() > 0 && !twice && !yield(w) {
					return
				}
			}
		}
	}
}

// LastChanged returns the witness of the block that was rewritten last, if any.
func (ws *Witnesses) LastChanged() (Witness, bool) {
	for _, w := range ws.changed {
		if w.Bytes.Len() > 0 {
			return w, true
		}
	}
	return Witness{}, false
}

func (ws *Witnesses) groups() [4][]Witness {
	return [4][]Witness{ws.spread[:], ws.recent[:], ws.zero[:], ws.changed[:]}
}

func (ws *Witnesses) offer(w Witness, changed bool) {
	groups := ws.groups()
	for _, group := range groups[:format1Groups] {
		free(group, w.Bytes)
	}
	if changed {
		free(ws.changed[:], w.Bytes)
		keepNewest(ws.changed[:], w)
	}
	switch {
	case w.Sum == Sum{}:
		keepLowest(ws.zero[:], w)
	case !keepLowest(ws.spread[:], w):
		keepNewest(ws.recent[:], w)
	}
}

func (ws *Witnesses) retire(bytes Span) {
	for _, group := range ws.groups() {
		free(group, bytes)
	}
}

func free(group []Witness, bytes Span) {
	for i := range group {
		if group[i].Bytes.Overlaps(bytes) {
			group[i] = Witness{}
		}
	}
}

func keepNewest(group []Witness, w Witness) {
	copy(group[1:], group)
	group[0] = w
}

// keepLowest puts w in the place of the highest-ranking member, if w ranks lower.
func keepLowest(group []Witness, w Witness) bool {
	highest := 0
	for i := range group {
		if group[i].rank() > group[highest].rank() {
			highest = i
		}
	}
	if w.rank() >= group[highest].rank() {
		return false
	}
	group[highest] = w
	return true
}

// rank scatters offsets over 63 bits; a free place ranks above them all.
func (w Witness) rank() uint64 {
	if w.Bytes.Len() == 0 {
		return 1 << 63
	}
	const golden = 0x9e3779b97f4a7c15
	x := uint64(w.Bytes.End) * golden
	return (x ^ x>>29) * golden >> 1
}
