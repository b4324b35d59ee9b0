// Package wrapper reads what is inside a gzip, xz or zstd file: in order as a [Stream],
// or at any offset as a [Disk], which needs an [Index] and no room on any filesystem.
package wrapper

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"sync/atomic"
)

// Kind is a compression.
type Kind string

// The kinds. None is for a file that is not compressed, and can only be read in order.
const (
	None Kind = ""
	Gzip Kind = "gzip"
	XZ   Kind = "xz"
	Zstd Kind = "zstd"
)

const (
	// maxWindowBytes bounds the history that a file may have its decoder keep.
	maxWindowBytes = 1 << 30
	// maxDiskBytes keeps sums of sizes clear of overflow.
	maxDiskBytes = 1 << 60
	bufferBytes  = 256 << 10
)

// Source is a file's bytes, wherever they are.
type Source struct {
	// Size is -1 if it is unknown.
	Size int64
	// Seeks says that Open need not read what comes before start.
	Seeks bool
	// Open returns the bytes from start up to end, which is Size for all the rest.
	// The reader fails once ctx has ended.
	Open func(ctx context.Context, start, end int64) io.ReadCloser
}

// Section returns a part of the source.
func (s Source) Section(offset, size int64) Source {
	return Source{size, s.Seeks, func(ctx context.Context, start, end int64) io.ReadCloser {
		return s.Open(ctx, offset+start, offset+end)
	}}
}

// ReaderAt reads the source until ctx ends.
func (s Source) ReaderAt(ctx context.Context) io.ReaderAt { return readerAt{ctx, s} }

type readerAt struct {
	ctx    context.Context
	source Source
}

func (r readerAt) ReadAt(p []byte, offset int64) (int, error) {
	length := min(int64(len(p)), r.source.Size-offset)
	if length <= 0 {
		return 0, io.EOF
	}
	part := r.source.Open(r.ctx, offset, offset+length)
	defer func() { _ = part.Close() }()
	n, err := io.ReadFull(part, p[:length])
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

// Local returns the source for a file of this host.
func Local(file io.ReaderAt, size int64) Source {
	return Source{size, true, func(ctx context.Context, start, end int64) io.ReadCloser {
		return io.NopCloser(interruptible{ctx, io.NewSectionReader(file, start, end-start)})
	}}
}

type interruptible struct {
	ctx    context.Context
	reader io.Reader
}

func (r interruptible) Read(p []byte) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	return r.reader.Read(p)
}

// Damage says why a file can never be unpacked. Its text follows the file's name.
// Any other error is that of the Source, of the context or of the program xz, and may pass.
type Damage string

func (d Damage) Error() string { return string(d) }

// File is a compressed file.
type File struct {
	Source
	Kind Kind
	// Early lets a Disk give the bytes of a large part before their checksum has held.
	Early bool
	// Start starts the program xz.
	Start func(*exec.Cmd) error
	// Ignored, if set, hears of bytes behind the last member of a gzip file.
	Ignored func(bytes int64)

	heldBytes int64 // by the Disk that reads it
}

func (f *File) damage(cause error) error {
	if _, is := errors.AsType[Damage](cause); is {
		return cause
	} else if errors.Is(cause, io.EOF) || errors.Is(cause, io.ErrUnexpectedEOF) {
		return Damage(fmt.Sprintf("is cut short: its %s data ends too soon", f.Kind))
	}
	return Damage(fmt.Sprintf("is damaged, or is no %s file: %v", f.Kind, cause))
}

// input remembers why its reader has failed, since a decoder would pass that off as damage.
type input struct {
	io.Reader
	failure atomic.Pointer[error]
}

func (in *input) Read(p []byte) (int, error) {
	n, err := in.Reader.Read(p)
	if err != nil && err != io.EOF { //nolint:errorlint // only the bare one is an end
		in.failure.CompareAndSwap(nil, &err)
	}
	return n, err
}

// blame returns the input's failure, or else the file's damage.
func (f *File) blame(in *input, cause error) error {
	if failure := in.failure.Load(); failure != nil {
		return *failure
	} else if errors.Is(cause, errKilled) {
		return cause
	}
	return f.damage(cause)
}
