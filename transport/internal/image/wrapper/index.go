package wrapper

import (
	"context"
	"math/rand/v2"
	"sort"
)

const (
	maxParts = 1 << 20
	// maxHeldBytes bounds a part that waits in memory for its checksum. Any other is large.
	maxHeldBytes = 64 << 20
)

// Index has the size of what is inside a file, and the parts that can be unpacked alone.
type Index struct {
	Size  int64
	parts []part
	// measured says that all of the file has been unpacked, as its only part.
	measured bool
	// guessed says that only the first frame has been looked at, and outgrown that the disk has been seen to go on.
	guessed, outgrown bool
	// The proof covers the large parts, of which trust has those that have been read.
	proof   Proof
	trust   map[int]trust
	reading uint64
}

// trust is how far a large part can be relied on.
type trust uint8

const (
	unread trust = iota
	owed         // it has given bytes, and has yet to come to its checksum
	proven
)

func newIndex(size int64) *Index {
	return &Index{Size: size, parts: []part{{}}, trust: map[int]trust{}, reading: rand.Uint64() | 1}
}

// part is a block of an xz file, some frames of a zstd file, or all of any file.
type part struct {
	offset, packed int64 // where it starts, in the disk and in the file
	// Only a block has these.
	unpadded int64
	flags    [2]byte
}

// start also takes the number of parts.
func (x *Index) start(part int) int64 {
	if part == len(x.parts) {
		return x.Size
	}
	return x.parts[part].offset
}

func (x *Index) partAt(offset int64) int {
	return sort.Search(len(x.parts), func(i int) bool { return x.parts[i].offset > offset }) - 1
}

func (x *Index) large(part int) bool {
	return x.measured || x.start(part+1)-x.start(part) > maxHeldBytes
}

// heldBytes is the size of the largest part that is not large.
func (x *Index) heldBytes() (most int64) {
	for part := range x.parts {
		if !x.large(part) {
			most = max(most, x.start(part+1)-x.start(part))
		}
	}
	return most
}

// HasLargeParts reports whether a Disk has to give some bytes early, or else to unpack them twice.
func (x *Index) HasLargeParts() bool {
	for part := range x.parts {
		if x.large(part) && !x.measured {
			return true
		}
	}
	return false
}

// Reading tells the index from any other, whose Disks may meet other damage. It is never 0.
func (x *Index) Reading() uint64 { return x.reading }

// Guessed reports whether the index is one of Guess.
func (x *Index) Guessed() bool { return x.guessed }

// Steady returns the file so that it gives the bytes which the index's Disks have had, or fails.
func (x *Index) Steady(f *File) *File {
	steady := *f
	if f.Kind != None {
		steady.Source = x.proof.Over(f.Source)
	}
	return &steady
}

// ReadsAll reports whether Index has to go through the whole file.
func (f *File) ReadsAll() bool {
	return (f.Kind != XZ || !f.Seeks) && (f.Kind != None || f.Size < 0)
}

// Index unpacks the file only if that does not state its size.
func (f *File) Index(ctx context.Context) (index *Index, err error) {
	switch {
	case f.Kind == XZ && f.Seeks:
		index, err = f.indexXZ(ctx)
	case f.Kind == Zstd:
		index, err = f.indexZstd(ctx)
	}
	if err != nil || index != nil && index.Size > 0 { // no read would ever check an empty one
		return index, err
	}
	index = newIndex(f.Size)
	if index.measured, index.trust[0] = true, proven; f.Kind == None && f.Size >= 0 {
		return index, nil
	}
	all, err := index.Steady(f).Unpack(ctx)
	if err != nil {
		return nil, err
	}
	if index.Size, err = all.drain(ctx); err != nil {
		return nil, err
	}
	return index, nil
}
