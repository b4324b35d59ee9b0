package wrapper

import (
	"context"
	"sort"
)

const maxParts = 1 << 20

// Index has the size of what is inside a file, and the parts that can be unpacked alone.
type Index struct {
	Size  int64
	parts []part
	// checked says that no checksum is left to fail.
	checked bool
	proofs  map[int]*proof // by part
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

// ReadsAll reports whether Index has to go through the whole file.
func (f *File) ReadsAll() bool {
	return (f.Kind != XZ || !f.Seeks) && (f.Kind != None || f.Size < 0)
}

// Index unpacks the file only if that does not state its size.
func (f *File) Index(ctx context.Context) (index *Index, err error) {
	switch {
	case f.Kind == None && f.Size >= 0:
		return &Index{Size: f.Size, parts: []part{{}}, checked: true}, nil
	case f.Kind == XZ && f.Seeks:
		index, err = f.indexXZ(ctx)
	case f.Kind == Zstd:
		index, err = f.indexZstd(ctx)
	}
	if err != nil || index != nil && index.Size > 0 { // no read would ever check an empty one
		return index, err
	}
	index = &Index{parts: []part{{}}, checked: true}
	if f.Fickle {
		index.proofs = map[int]*proof{0: {}}
		f = index.proofs[0].recording(f)
	}
	all, err := f.Unpack(ctx)
	if err != nil {
		return nil, err
	}
	if index.Size, err = all.drain(ctx); err != nil {
		return nil, err
	}
	return index, nil
}
