package wire

import (
	"bytes"
	"slices"

	"github.com/zeebo/xxh3"

	"nbdcpy/transport/internal/driver"
)

const (
	extentBytes = 8
	emptyBit    = 1 << 63
)

// EncodeExtents returns the answer to Allocation or Dirty.
func EncodeExtents(extents []driver.Extent) Bytes {
	payload := make([]byte, 0, len(extents)*extentBytes)
	for _, e := range extents {
		word := uint64(e.Length)
		if e.Empty {
			word |= emptyBit
		}
		payload = order.AppendUint64(payload, word)
	}
	return payload
}

// DecodeExtents reads the answer to a question about length bytes.
func DecodeExtents(f *Frame, length int64) ([]driver.Extent, error) {
	if n := f.PlainBytes; n == 0 || n%extentBytes != 0 || n > driver.MaxExtents*extentBytes {
		return nil, Violation("a list of extents has %d bytes", n)
	}
	payload, err := f.Take()
	if err != nil {
		return nil, err
	}
	defer Recycle(payload)
	list := driver.ExtentList{Left: length}
	for b := range slices.Chunk(payload, extentBytes) {
		word := order.Uint64(b)
		n := int64(word &^ emptyBit)
		if n == 0 || n > list.Left {
			return nil, Violation("an extent is empty, or runs past what was asked")
		}
		list.Add(n, word&emptyBit != 0)
	}
	return list.List, nil
}

const (
	// SumBytes is the length of one checksum.
	SumBytes = 16
	// MinUnit is the least that one checksum of a Sum may stand for, but for the last.
	MinUnit = 512
)

var zeroPage [pageBytes]byte

// Sums returns the answer to Sum: the journal's checksum of each unit of data.
func Sums(data []byte, unit int) Bytes {
	var sums []byte
	for part := range slices.Chunk(data, unit) {
		var sum [SumBytes]byte
		for page := range slices.Chunk(part, pageBytes) {
			if !bytes.Equal(page, zeroPage[:len(page)]) {
				sum = xxh3.Hash128(part).Bytes()
				break
			}
		}
		sums = append(sums, sum[:]...)
	}
	return sums
}
