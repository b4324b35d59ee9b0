package wrapper

import (
	"cmp"
	"context"
	"errors"
	"hash/maphash"
	"io"
	"sync"
)

const chunkBytes = 1 << 20

const errOtherBytes = Damage("is damaged: it gave other bytes when it was read again")

var chunkSeed = maphash.MakeSeed()

// Proof makes all readings of a file give the same bytes, so that a checksum which has held
// for one of them speaks for all. It keeps a hash for each chunk that has been read.
type Proof struct {
	mu   sync.Mutex
	sums map[int64]uint64 // by offset
}

// Over returns a source whose readers fail with Damage before a chunk that differs from its first reading.
func (p *Proof) Over(source Source) Source {
	same := source
	same.Open = func(ctx context.Context, start, end int64) io.ReadCloser {
		from, to := start&^(chunkBytes-1), (end+chunkBytes-1)&^(chunkBytes-1)
		if end == source.Size || 0 <= source.Size && source.Size < to {
			to = source.Size
		}
		return &chunks{ReadCloser: source.Open(ctx, from, to), proof: p, at: from, start: start, end: end, buffer: make([]byte, chunkBytes)}
	}
	return same
}

func (p *Proof) admits(offset int64, chunk []byte) bool {
	sum := maphash.Bytes(chunkSeed, chunk)
	p.mu.Lock()
	defer p.mu.Unlock()
	if first, seen := p.sums[offset]; seen {
		return sum == first
	} else if p.sums == nil {
		p.sums = map[int64]uint64{}
	}
	p.sums[offset] = sum
	return true
}

// chunks reads whole ones, and gives the bytes from start up to end of those that are admitted.
type chunks struct {
	io.ReadCloser
	proof          *Proof
	at, start, end int64
	buffer, left   []byte
	err            error
}

func (c *chunks) Read(p []byte) (int, error) {
	if len(c.left) == 0 && c.err == nil {
		c.fill()
	}
	if len(c.left) == 0 {
		return 0, cmp.Or(c.err, io.EOF)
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
	case c.proof.admits(c.at, c.buffer[:size]):
		last := int64(size)
		if c.end >= 0 {
			last = min(last, c.end-c.at)
		}
		c.left, c.at = c.buffer[min(max(c.start-c.at, 0), last):last], c.at+int64(size)
	default:
		c.err = errOtherBytes
	}
}
