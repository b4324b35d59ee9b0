// Package blkhash makes nbdcopy's hash of a disk from a job's blocks, in order: the
// digest of the digests of its pieces, followed by its size.
package blkhash

import (
	"bytes"
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"math/bits"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
)

var algorithms = map[string]func() hash.Hash{"md5": md5.New, "sha1": sha1.New, "sha256": sha256.New, "sha512": sha512.New}

// zeroWork bounds the bytes that one call hashes for the sake of zeroes, which keeps the loop turning.
const zeroWork = 4 << 20

var zeroes [64 << 10]byte

// Hasher is a hash under way.
type Hasher struct {
	// Next is the block that it needs.
	Next int64

	job          *journal.Job
	kind         journal.Hash
	outer, inner hash.Hash
	filled       int64 // of the present piece
	ahead        journal.RangeMap[bool]
	zeroDigests  []byte // that of a piece of zeroes, many times
}

// Open goes on where a recorded hash has got to.
func Open(job *journal.Job, recorded journal.Hash) (*Hasher, error) {
	algorithm := algorithms[recorded.Algorithm]
	if algorithm == nil || recorded.BlockSize <= 0 || bits.OnesCount64(uint64(recorded.BlockSize)) != 1 || recorded.Next < 0 {
		return nil, fmt.Errorf("there is no blkhash %q with blocks of %d bytes", recorded.Algorithm, recorded.BlockSize)
	}
	h := &Hasher{Next: recorded.Next, job: job, kind: recorded.Anew(), outer: algorithm(), inner: algorithm()}
	if h.Next == 0 {
		return h, nil
	}
	h.filled = job.Bytes(journal.Span{End: h.Next}).End % recorded.BlockSize
	half := len(recorded.State) / 2
	if err := errors.Join(restore(h.outer, recorded.State[:half]), restore(h.inner, recorded.State[half:])); err != nil {
		return nil, fmt.Errorf("the journal's blkhash cannot be continued: %w", err)
	}
	return h, nil
}

func restore(h hash.Hash, state string) error {
	return h.(encoding.BinaryUnmarshaler).UnmarshalBinary([]byte(state))
}

// Record returns what Open needs, or the result if all is taken in.
func (h *Hasher) Record() journal.Hash {
	recorded := h.kind
	var state []byte
	for _, part := range [...]hash.Hash{h.outer, h.inner} {
		state, _ = part.(encoding.BinaryAppender).AppendBinary(state) // these never fail
	}
	recorded.Next, recorded.State = h.Next, string(state)
	if h.Next >= h.job.Blocks().End && !h.job.Unbounded {
		outer := algorithms[h.kind.Algorithm]()
		_ = restore(outer, recorded.State[:len(state)/2]) // it was made just now
		if h.filled > 0 {
			outer.Write(h.inner.Sum(nil))
		}
		outer.Write(binary.LittleEndian.AppendUint64(nil, uint64(h.job.Length)))
		recorded.Sum = hex.EncodeToString(outer.Sum(nil))
	}
	return recorded
}

// Take takes in the next block.
func (h *Hasher) Take(data []byte) {
	h.write(data)
	h.Next++
}

func (h *Hasher) write(data []byte) {
	var digest [sha512.Size]byte
	for len(data) > 0 {
		n := min(int64(len(data)), h.kind.BlockSize-h.filled)
		h.inner.Write(data[:n])
		if data, h.filled = data[n:], h.filled+n; h.filled == h.kind.BlockSize {
			h.outer.Write(h.inner.Sum(digest[:0]))
			h.inner.Reset()
			h.filled = 0
		}
	}
}

// Zeroes notes blocks that are zero, for TakeZeroes when their turn comes.
func (h *Hasher) Zeroes(blocks journal.Span) {
	if blocks.Start = max(blocks.Start, h.Next); blocks.Len() > 0 {
		h.ahead.Set(blocks, true)
	}
}

// Needs reports whether it has yet to be given a block's data.
func (h *Hasher) Needs(n int64) bool {
	zero, _ := h.ahead.At(n)
	return n >= h.Next && !zero
}

// HasZeroes reports whether the next block is known to be zero.
func (h *Hasher) HasZeroes() bool {
	zero, _ := h.ahead.At(h.Next)
	return zero
}

// TakeZeroes takes in some of the zero blocks that are next.
func (h *Hasher) TakeZeroes() {
	_, end := h.ahead.At(h.Next)
	size, digest := h.kind.BlockSize, int64(h.outer.Size())
	blocks := journal.Span{Start: h.Next, End: min(end, h.Next+max(zeroWork/digest*size/h.job.BlockSize, 1))}
	left := h.job.Bytes(blocks).Len()
	head := min(left, (size-h.filled)%size)
	h.writeZeroes(head)
	for pieces := (left - head) / size; pieces > 0; {
		digests := h.digestsOfZeroes()
		n := min(pieces, int64(len(digests))/digest)
		h.outer.Write(digests[:n*digest])
		pieces -= n
	}
	h.writeZeroes((left - head) % size)
	h.ahead.Clear(blocks)
	h.Next = blocks.End
}

func (h *Hasher) writeZeroes(n int64) {
	for ; n > 0; n -= int64(len(zeroes)) {
		h.write(zeroes[:min(n, int64(len(zeroes)))])
	}
}

func (h *Hasher) digestsOfZeroes() []byte {
	if h.zeroDigests == nil {
		piece := algorithms[h.kind.Algorithm]()
		for n := h.kind.BlockSize; n > 0; n -= int64(len(zeroes)) {
			piece.Write(zeroes[:min(n, int64(len(zeroes)))])
		}
		h.zeroDigests = bytes.Repeat(piece.Sum(nil), block.PageSize/piece.Size())
	}
	return h.zeroDigests
}
