package wrapper

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/zstd"
)

// Frames are grouped into parts of at least minFramesBytes, so that few of them go far.
const minFramesBytes = 4 << 20

var errWindow = Damage(fmt.Sprintf("needs more than %d MiB of memory for its window: unpack it first", maxWindowBytes>>20))

type zstdReader struct {
	decoder *zstd.Decoder
	packed  *bufio.Reader
	started bool
}

func newZstd(packed *bufio.Reader) (io.ReadCloser, error) {
	decoder, err := zstd.NewReader(nil, zstd.WithDecoderMaxWindow(maxWindowBytes), zstd.WithDecoderLowmem(false))
	return &zstdReader{decoder: decoder, packed: packed}, err
}

func (z *zstdReader) Read(p []byte) (int, error) {
	if !z.started {
		if _, err := z.packed.Peek(1); err != nil {
			return 0, io.ErrUnexpectedEOF // the decoder would take it for an empty disk
		}
		if err := z.decoder.Reset(z.packed); err != nil {
			return 0, err
		}
		z.started = true
	}
	n, err := z.decoder.Read(p)
	if errors.Is(err, zstd.ErrWindowSizeExceeded) || errors.Is(err, zstd.ErrDecoderSizeExceeded) {
		err = errWindow
	}
	return n, err
}

func (z *zstdReader) Close() error {
	z.decoder.Close()
	return nil
}

// Guess returns the index that a zstd file has if its first frame is its only one, as is usual with a
// large one. If it is not, Disk.Check gives ErrOutgrown. The index is nil where there is nothing to go by.
func (f *File) Guess(ctx context.Context) (*Index, error) {
	if f.Kind != Zstd || f.Size < zstd.HeaderMaxSize {
		return nil, nil
	}
	start := make([]byte, zstd.HeaderMaxSize)
	if _, err := f.ReaderAt(ctx).ReadAt(start, 0); err != nil {
		return nil, err
	}
	var h zstd.Header
	fits := h.Decode(start) == nil && h.HasFCS && h.WindowSize <= maxWindowBytes && maxHeldBytes < h.FrameContentSize && h.FrameContentSize <= maxDiskBytes
	// Even noise grows by less than this.
	if size := int64(h.FrameContentSize); !fits || f.Size > size+size/256 {
		return nil, nil
	}
	index := newIndex(int64(h.FrameContentSize))
	index.guessed = true
	return index, nil
}

// indexZstd walks over the frames without unpacking them. It returns nil if one does not state its size.
func (f *File) indexZstd(ctx context.Context) (*Index, error) {
	packed := f.Open(ctx, 0, f.Size)
	defer func() { _ = packed.Close() }()
	in := &input{Reader: packed}
	w := frameWalk{packed: bufio.NewReaderSize(in, bufferBytes)}
	index, err := w.all()
	if err != nil || in.failure.Load() != nil {
		return nil, f.blame(in, err)
	}
	return index, nil
}

type frameWalk struct {
	packed *bufio.Reader
	at     int64
}

func (w *frameWalk) all() (*Index, error) {
	index := newIndex(0)
	for {
		start, _ := w.packed.Peek(zstd.HeaderMaxSize)
		if len(start) == 0 && w.at > 0 {
			return index, nil
		}
		var h zstd.Header
		if err := h.Decode(start); err != nil {
			return nil, err
		}
		var err error
		switch {
		case h.Skippable:
			err = w.skip(int64(h.HeaderSize) + int64(h.SkippableSize))
		case h.WindowSize > maxWindowBytes:
			err = errWindow
		case !h.HasFCS:
			return nil, nil
		case h.FrameContentSize > uint64(maxDiskBytes-index.Size):
			err = errors.New("a frame has an impossible size")
		default:
			if last := index.parts[len(index.parts)-1]; h.FrameContentSize > 0 && index.Size-last.offset >= minFramesBytes && len(index.parts) < maxParts {
				index.parts = append(index.parts, part{offset: index.Size, packed: w.at})
			}
			index.Size += int64(h.FrameContentSize)
			err = w.frame(&h)
		}
		if err != nil {
			return nil, err
		}
	}
}

func (w *frameWalk) frame(h *zstd.Header) error {
	const blockHeaderBytes, checksumBytes, repeated = 3, 4, 1
	err := w.skip(int64(h.HeaderSize))
	for last := false; err == nil && !last; {
		var b []byte
		if b, err = w.packed.Peek(blockHeaderBytes); err != nil {
			return err
		}
		header := int64(b[0]) | int64(b[1])<<8 | int64(b[2])<<16
		size := header >> 3
		if header>>1&3 == repeated {
			size = 1
		}
		last, err = header&1 != 0, w.skip(blockHeaderBytes+size)
	}
	if err == nil && h.HasCheckSum {
		err = w.skip(checksumBytes)
	}
	return err
}

func (w *frameWalk) skip(n int64) error {
	w.at += n
	_, err := w.packed.Discard(int(n))
	return err
}
