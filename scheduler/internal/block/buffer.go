package block

import (
	"math/bits"

	"nbdcpy/journal"
)

// Buffer holds bytes of the copied range. One that is for a block spans all of
// it on the grid, even where the range does not.
type Buffer struct {
	Memory []byte
	Origin int64 // the offset of Memory[0]
	Dirty  Mask  // it is zero elsewhere; whoever stores in it must cover that here
}

// At returns the memory for a span of bytes.
func (b *Buffer) At(bytes journal.Span) []byte {
	return b.Memory[bytes.Start-b.Origin : bytes.End-b.Origin]
}

func (b *Buffer) mask(start, end int64) Mask {
	return MaskOf(int64(len(b.Memory)), start-b.Origin, end-b.Origin)
}

// bridgeBits is the widest hole, in 64ths of a block, that is read rather than split a request.
const bridgeBits = 3

// FirstData returns the first run of data within bytes, with small holes bridged.
func (b *Buffer) FirstData(bytes journal.Span, data Mask) journal.Span {
	first := bits.TrailingZeros64(uint64(data))
	end := first
	for gap := 0; gap <= bridgeBits; gap = bits.TrailingZeros64(uint64(data) >> end) {
		end += gap
		end += bits.TrailingZeros64(^(uint64(data) >> end))
	}
	grain := int64(len(b.Memory) / MaskBits)
	return journal.Span{Start: max(b.Origin+int64(first)*grain, bytes.Start), End: min(b.Origin+int64(end)*grain, bytes.End)}
}

// Fill calls read for each run of data within bytes, and clears the holes.
func (b *Buffer) Fill(bytes journal.Span, data Mask, read func(journal.Span)) {
	stale := b.Dirty
	for b.Dirty = 0; data != 0; {
		run := b.FirstData(bytes, data)
		if run.Len() <= 0 {
			break
		}
		data, b.Dirty = data&^b.mask(b.Origin, run.End), b.Dirty|b.mask(run.Start, run.End)
		read(run)
	}
	grain := len(b.Memory) / MaskBits
	for holes := stale &^ b.Dirty; holes != 0; holes &= holes - 1 {
		clear(b.Memory[bits.TrailingZeros64(uint64(holes))*grain:][:grain])
	}
}

// FindWitness picks a page of bytes, whose checksum is sum: one with data if there is any.
func (b *Buffer) FindWitness(bytes journal.Span, sum journal.Sum) journal.Witness {
	page := SomePage(bytes)
	for sum != (journal.Sum{}) && isZero(b.At(page)) {
		if page.Start = page.End; page.Start == bytes.End {
			page.Start = bytes.Start
		}
		page.End = min(page.Start+PageSize, bytes.End)
	}
	return journal.Witness{Bytes: page, Sum: Sum(b.At(page))}
}

// Action is what is done with a run of a block.
type Action uint8

// The actions.
const (
	Skip Action = iota
	Zero
	Write
)

// Rules say how a block is written.
type Rules struct {
	Grain           int64 // the unit of each decision, a power of two
	Data, Present   Mask  // where the source, and the destination, may hold data
	Durable         *Pages
	Detect, CanZero bool // look for zeroes in data; the destination takes Zero
}

// Cut calls do for each run of bytes that is to be zeroed or written.
func (b *Buffer) Cut(bytes journal.Span, rules *Rules, do func(Action, journal.Span)) {
	run, current := journal.Span{Start: bytes.Start, End: bytes.Start}, Skip
	for run.End < bytes.End {
		grain := journal.Span{Start: run.End, End: min(b.Origin+(run.End-b.Origin)&^(rules.Grain-1)+rules.Grain, bytes.End)}
		if action := b.decide(grain, rules); action != current {
			if current != Skip {
				do(current, run)
			}
			run.Start, current = run.End, action
		}
		run.End = grain.End
	}
	if current != Skip {
		do(current, run)
	}
}

func (b *Buffer) decide(grain journal.Span, rules *Rules) Action {
	if rules.Durable.covers(grain.Start-b.Origin, grain.End-b.Origin) {
		return Skip
	}
	switch zero := rules.Data != All && rules.Data&b.mask(grain.Start, grain.End) == 0 || rules.Detect && isZero(b.At(grain)); {
	case zero && rules.Present&b.mask(grain.Start, grain.End) == 0:
		return Skip
	case zero && rules.CanZero:
		return Zero
	}
	return Write
}

// ClusterSize is the usual unit of an image format.
const ClusterSize = 64 << 10

// Clusters calls do for each run of clusters within bytes that match.
func (b *Buffer) Clusters(bytes journal.Span, match func(cluster journal.Span) bool, do func(journal.Span)) {
	run := journal.Span{Start: bytes.Start, End: bytes.Start}
	for run.End < bytes.End {
		cluster := journal.Span{Start: run.End, End: min(b.Origin+(run.End-b.Origin)&^(ClusterSize-1)+ClusterSize, bytes.End)}
		if !match(cluster) {
			if run.Len() > 0 {
				do(run)
			}
			run.Start = cluster.End
		}
		run.End = cluster.End
	}
	if run.Len() > 0 {
		do(run)
	}
}

// HasData reports whether any of some bytes is not zero.
func (b *Buffer) HasData(bytes journal.Span) bool { return !isZero(b.At(bytes)) }
