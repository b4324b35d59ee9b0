package image

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"os"

	gunzip "github.com/klauspost/compress/gzip"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/file"
	"nbdcpy/transport/internal/osfile"
)

// unpackBytes is unpacked at a time, and is left a hole if it is all zero.
const unpackBytes = 64 << 10

// unpack opens the disk in a gzip file, through a temporary file without a name.
// nbdkit's filter would do the same, but it stops without a word at the end of the
// first member, and bgzip or cat make files of several.
func unpack(g *driver.Generation, packed io.Reader) (driver.Driver, driver.Info, error) {
	g.Accepted.Store(true)
	folder := cmp.Or(os.Getenv("TMPDIR"), "/var/tmp")
	disk, err := os.CreateTemp(folder, "nbdcpy-")
	if err == nil {
		defer func() { _ = disk.Close() }()
		if err = os.Remove(disk.Name()); err == nil {
			err = writeSparsely(g.Ctx, disk, &members{packed: bufio.NewReaderSize(interruptible{g.Ctx, packed}, unpackBytes)})
		}
	}
	if err != nil {
		return nil, driver.Info{}, driver.Markf(driver.ErrRejected, "cannot unpack it into %s: %v", driver.Printable(folder), driver.Reason(err))
	}
	opened, info, err := (&file.Endpoint{Path: osfile.DescriptorPath(int(disk.Fd()))}).Open(g)
	info.ID, info.Stamp, info.Writer, info.CanOffload = "", driver.Stamp{}, "", false // they are the temporary file's
	return opened, info, err
}

func writeSparsely(ctx context.Context, disk *os.File, data io.Reader) error {
	piece, zeroes := bytes.NewBuffer(make([]byte, 0, 2*unpackBytes)), make([]byte, unpackBytes)
	for size := int64(0); ctx.Err() == nil; piece.Reset() {
		n, err := piece.ReadFrom(io.LimitReader(data, unpackBytes))
		if err == nil && n == 0 {
			return disk.Truncate(size)
		}
		if err == nil && !bytes.Equal(piece.Bytes(), zeroes[:n]) {
			_, err = disk.WriteAt(piece.Bytes(), size)
		}
		if err != nil {
			return err
		}
		size += n
	}
	return ctx.Err()
}

// interruptible ends with its context. Padding or empty members can fill a whole
// device, and give writeSparsely nothing.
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

// members reads all of a gzip file. Only zeroes may pad it, as on a tape.
type members struct {
	packed  *bufio.Reader
	member  gunzip.Reader
	started bool // the first member
	within  bool // a member
}

func (m *members) Read(p []byte) (int, error) {
	if !m.within {
		if err := m.next(); err != nil {
			return 0, err
		}
	}
	n, err := m.member.Read(p)
	if errors.Is(err, io.EOF) {
		m.within, err = false, nil
	}
	return n, err
}

func (m *members) next() error {
	for m.started {
		next, err := m.packed.Peek(1)
		if err != nil {
			return err
		}
		if next[0] != 0 {
			break
		}
		_, _ = m.packed.Discard(1) // it has been seen
	}
	err := m.member.Reset(m.packed)
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	m.member.Multistream(false)
	m.started, m.within = true, err == nil
	return err
}
