package wrapper

import (
	"bufio"
	"context"
	"errors"
	"io"
)

// Stream is unpacked data. It gives io.EOF only once every checksum has held.
type Stream struct {
	file    *File
	in      *input
	decoder io.ReadCloser
	packed  io.Closer
	cancel  context.CancelFunc
}

// Unpack returns all that is inside the file.
func (f *File) Unpack(ctx context.Context) (*Stream, error) {
	return f.unpack(ctx, 0, f.Size, nil, nil)
}

// unpackParts decodes the parts from first up to next, which is end unless a stream of xz ends before that.
func (f *File) unpackParts(ctx context.Context, index *Index, first, end int) (_ *Stream, next int, _ error) {
	if index.parts[first].unpadded != 0 {
		return f.unpackBlocks(ctx, index, first, end)
	}
	packedEnd := f.Size
	if end < len(index.parts) {
		packedEnd = index.parts[end].packed
	}
	stream, err := f.unpack(ctx, index.parts[first].packed, packedEnd, nil, nil)
	return stream, end, err
}

// unpack decodes a range of the file, between a head and a tail that make it whole.
func (f *File) unpack(ctx context.Context, start, end int64, head, tail []byte) (*Stream, error) {
	ctx, cancel := context.WithCancel(ctx)
	packed := f.Open(ctx, start, end)
	s := &Stream{file: f, in: &input{Reader: packed}, packed: packed, cancel: cancel}
	var err error
	switch f.Kind {
	case None:
		s.decoder = io.NopCloser(s.in)
	case Gzip:
		s.decoder = io.NopCloser(&members{packed: bufio.NewReaderSize(s.in, bufferBytes), ignored: f.Ignored})
	case Zstd:
		s.decoder, err = newZstd(bufio.NewReaderSize(s.in, bufferBytes))
	case XZ:
		s.decoder, err = f.startXZ(ctx, head, s.in, tail)
	}
	if err != nil {
		cancel()
		_ = packed.Close()
		return nil, err
	}
	return s, nil
}

func (s *Stream) Read(p []byte) (int, error) {
	n, err := s.decoder.Read(p)
	if err != nil && (err != io.EOF || s.in.failure.Load() != nil) { //nolint:errorlint // only the bare one is an end
		err = s.file.blame(s.in, err)
	}
	return n, err
}

// drain counts the bytes up to the end, and closes the stream.
func (s *Stream) drain(ctx context.Context) (size int64, _ error) {
	defer func() { _ = s.Close() }()
	for buffer := make([]byte, bufferBytes); ctx.Err() == nil; {
		n, err := s.Read(buffer)
		if size += int64(n); errors.Is(err, io.EOF) {
			return size, nil
		} else if err != nil {
			return 0, err
		}
	}
	return 0, ctx.Err()
}

// Close never fails.
func (s *Stream) Close() error {
	s.cancel()
	_ = s.decoder.Close()
	_ = s.packed.Close()
	return nil
}
