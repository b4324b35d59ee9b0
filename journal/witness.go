package journal

import "iter"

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
}

// All yields each witness once.
func (ws *Witnesses) All() iter.Seq[Witness] {
	return func(yield func(Witness) bool) {
		for _, group := range ws.groups() {
			for _, w := range group {
				if w.Bytes.Len() > 0 && !yield(w) {
					return
				}
			}
		}
	}
}

func (ws *Witnesses) groups() [3][]Witness {
	return [3][]Witness{ws.spread[:], ws.recent[:], ws.zero[:]}
}

func (ws *Witnesses) offer(w Witness) {
	ws.retire(w.Bytes)
	switch {
	case w.Sum == Sum{}:
		keepLowest(ws.zero[:], w)
	case !keepLowest(ws.spread[:], w):
		copy(ws.recent[1:], ws.recent[:])
		ws.recent[0] = w
	}
}

func (ws *Witnesses) retire(bytes Span) {
	for _, group := range ws.groups() {
		for i := range group {
			if group[i].Bytes.Overlaps(bytes) {
				group[i] = Witness{}
			}
		}
	}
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
