package wrapper

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
)

// An xz file is streams, each of a header, blocks, an index of those, a footer and perhaps zeroes.
const (
	xzMagic       = "\xfd7zXZ\x00"
	xzFooterMagic = "YZ"
	xzEdgeBytes   = 12 // a header or a footer
	maxIndexBytes = 16 << 20
	maxStreams    = 1 << 16
	paddingStep   = 64 << 10
)

var (
	le           = binary.LittleEndian
	errBadIndex  = errors.New("its index of blocks is wrong")
	errManyParts = Damage(fmt.Sprintf("has more than %d blocks or %d streams: unpack it first", maxParts, maxStreams))
)

func padded(n int64) int64 { return (n + 3) &^ 3 }

// indexXZ reads the index of each stream, from the last to the first.
func (f *File) indexXZ(ctx context.Context) (*Index, error) {
	w := xzWalk{file: f.ReaderAt(ctx), end: f.Size}
	if start := w.read(0, min(f.Size, int64(len(xzMagic)))); w.failure == nil && string(start) != xzMagic {
		return nil, f.damage(errors.New("it does not start like one"))
	}
	for streams := 0; w.end > 0 && w.failure == nil; streams++ {
		err := w.stream()
		if streams == maxStreams {
			err = errManyParts
		}
		if err != nil && w.failure == nil {
			return nil, f.damage(err)
		}
	}
	if w.failure != nil {
		return nil, w.failure
	}
	slices.Reverse(w.parts)
	index := newIndex(0)
	index.parts = w.parts
	for i := range index.parts {
		p := &index.parts[i]
		if p.offset, index.Size = index.Size, index.Size+p.offset; index.Size > maxDiskBytes {
			return nil, f.damage(errBadIndex)
		}
	}
	return index, nil
}

type xzWalk struct {
	file    io.ReaderAt
	failure error
	end     int64  // of the streams that are yet to be read
	parts   []part // backwards, and each with its size in place of its offset
}

// read gives zeroes once the source has failed.
func (w *xzWalk) read(offset, length int64) []byte {
	b := make([]byte, length)
	if w.failure == nil && length > 0 {
		_, w.failure = w.file.ReadAt(b, offset)
	}
	return b
}

// footer passes over padding.
func (w *xzWalk) footer() []byte {
	for step := int64(xzEdgeBytes); w.end >= 2*xzEdgeBytes && w.end%4 == 0 && w.failure == nil; step = min(4*step, paddingStep) {
		n := min(step, w.end)
		last := w.read(w.end-n, n)
		zeroes := (n - int64(len(bytes.TrimRight(last, "\x00")))) &^ 3
		if w.end -= zeroes; zeroes == 0 {
			return last[n-xzEdgeBytes:]
		}
	}
	return nil
}

func (w *xzWalk) stream() error {
	footer := w.footer()
	if footer == nil || string(footer[10:]) != xzFooterMagic || le.Uint32(footer) != crc32.ChecksumIEEE(footer[4:10]) {
		return Damage("is cut short or damaged: it does not end as an xz file does")
	}
	flags, size := [2]byte(footer[8:]), (int64(le.Uint32(footer[4:]))+1)*4
	if size > maxIndexBytes {
		return errManyParts
	} else if w.end -= xzEdgeBytes + size; w.end < xzEdgeBytes || size < 8 {
		return errBadIndex
	}
	table := w.read(w.end, size)
	if table[0] != 0 || le.Uint32(table[size-4:]) != crc32.ChecksumIEEE(table[:size-4]) {
		return errBadIndex
	}
	records, first := bytes.NewReader(table[1:size-4]), len(w.parts)
	count, err := binary.ReadUvarint(records)
	if err == nil && count > uint64(maxParts-first) {
		return errManyParts
	}
	for ; count > 0 && err == nil; count-- {
		var unpadded, unpacked uint64
		if unpadded, err = binary.ReadUvarint(records); err == nil {
			unpacked, err = binary.ReadUvarint(records)
		}
		if unpadded == 0 || unpadded > maxDiskBytes || unpacked > maxDiskBytes {
			return errBadIndex
		}
		w.parts = append(w.parts, part{offset: int64(unpacked), unpadded: int64(unpadded), flags: flags})
	}
	if err != nil || records.Len() > 3 {
		return errBadIndex
	}
	slices.Reverse(w.parts[first:])
	for i := first; i < len(w.parts); i++ {
		if w.end -= padded(w.parts[i].unpadded); w.end < xzEdgeBytes {
			return errBadIndex
		}
		w.parts[i].packed = w.end
	}
	if w.end -= xzEdgeBytes; !bytes.Equal(w.read(w.end, xzEdgeBytes), xzHeader(flags)) {
		return errBadIndex
	}
	return nil
}

func xzHeader(flags [2]byte) []byte {
	return le.AppendUint32(append([]byte(xzMagic), flags[:]...), crc32.ChecksumIEEE(flags[:]))
}

// unpackBlocks gives xz a stream that has only the blocks from first up to end, or as many as follow each other.
func (f *File) unpackBlocks(ctx context.Context, index *Index, first, end int) (_ *Stream, next int, _ error) {
	start := index.parts[first]
	var records []byte
	at := start.packed
	for next = first; next < end && index.parts[next].packed == at; next++ {
		p := index.parts[next]
		records = binary.AppendUvarint(binary.AppendUvarint(records, uint64(p.unpadded)), uint64(index.start(next+1)-p.offset))
		at += padded(p.unpadded)
	}
	table := append(binary.AppendUvarint([]byte{0}, uint64(next-first)), records...)
	table = append(table, make([]byte, -len(table)&3)...)
	table = le.AppendUint32(table, crc32.ChecksumIEEE(table))
	footer := append(le.AppendUint32(nil, uint32(len(table)/4-1)), start.flags[:]...)
	tail := slices.Concat(table, le.AppendUint32(nil, crc32.ChecksumIEEE(footer)), footer, []byte(xzFooterMagic))
	stream, err := f.unpack(ctx, start.packed, at, xzHeader(start.flags), tail)
	return stream, next, err
}
