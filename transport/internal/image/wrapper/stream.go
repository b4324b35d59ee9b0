package wrapper

import (
	"bufio"
	"context"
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
		s.decoder, err = startXZ(ctx, f.Start, head, s.in, tail)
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

// Close never fails.
func (s *Stream) Close() error {
	s.cancel()
	_ = s.decoder.Close()
	_ = s.packed.Close()
	return nil
}
