package wrapper

import (
	"context"
	"errors"
	"hash/maphash"
	"io"
)

const (
	// maxHeldBytes bounds a part of a fickle file that waits in memory for its checksum. A larger one needs a proof.
	maxHeldBytes = 64 << 20
	chunkBytes   = 1 << 20
)

const errOtherBytes = Damage("is damaged: it gave other bytes when it was read again")

var chunkSeed = maphash.MakeSeed()

// proof has a hash for each chunk of a range of the file. Once that range has been
// unpacked to its checksum, the same chunks can be trusted without waiting for it.
type proof []uint64

// recording returns the file for one reading of a range, which fills the proof.
func (p *proof) recording(f *File) *File {
	return chunked(f, func(_ int, sum uint64) bool {
		*p = append(*p, sum)
		return true
	})
}

// enforcing returns the file for later readings of that range, which end before a chunk that differs.
func (p *proof) enforcing(f *File) *File {
	return chunked(f, func(i int, sum uint64) bool { return i < len(*p) && (*p)[i] == sum })
}

func chunked(f *File, admit func(i int, sum uint64) bool) *File {
	through := *f
	through.Open = func(ctx context.Context, start, end int64) io.ReadCloser {
		return &chunks{ReadCloser: f.Open(ctx, start, end), admit: admit, buffer: make([]byte, chunkBytes)}
	}
	return &through
}

// chunks gives no byte of a chunk that has not been admitted.
type chunks struct {
	io.ReadCloser
	admit        func(i int, sum uint64) bool
	count        int
	buffer, left []byte
	err          error
}

func (c *chunks) Read(p []byte) (int, error) {
	if len(c.left) == 0 && c.err == nil {
		c.fill()
	}
	if len(c.left) == 0 {
		return 0, c.err
	}
	n := copy(p, c.left)
	c.left = c.left[n:]
	return n, nil
}

func (c *chunks) fill() {
	var size, n int
	for ; size < len(c.buffer) && c.err == nil; size += n {
		n, c.err = c.ReadCloser.Read(c.buffer[size:])
	}
	switch {
	case size == 0, c.err != nil && !errors.Is(c.err, io.EOF):
	case c.admit(c.count, maphash.Bytes(chunkSeed, c.buffer[:size])):
		c.left, c.count = c.buffer[:size], c.count+1
	default:
		c.err = errOtherBytes
	}
}

// needsProof reports whether a part of a fickle file is not held in memory.
func (x *Index) needsProof(part int) bool {
	return x.checked || x.start(part+1)-x.start(part) > maxHeldBytes
}

// ReadsTwice reports whether a Disk reads some part twice, if the file is Fickle.
func (x *Index) ReadsTwice() bool {
	for part := range x.parts {
		if x.needsProof(part) {
			return true
		}
	}
	return false
}

// heldBytes is the size of the largest part that needs no proof.
func (x *Index) heldBytes() (most int64) {
	for part := range x.parts {
		if !x.needsProof(part) {
			most = max(most, x.start(part+1)-x.start(part))
		}
	}
	return most
}

// proven returns the file for unpacking one part alone, which it first does itself unless the index has the proof.
func (f *File) proven(ctx context.Context, index *Index, part int) (*File, error) {
	if index.proofs[part] == nil {
		p := new(proof)
		trial, _, err := p.recording(f).unpackParts(ctx, index, part, part+1)
		if err != nil {
			return nil, err
		}
		if _, err = trial.drain(ctx); err != nil {
			return nil, err
		}
		if index.proofs == nil {
			index.proofs = map[int]*proof{}
		}
		index.proofs[part] = p
	}
	return index.proofs[part].enforcing(f), nil
}
