// Package scratch keeps files in the folder for temporary ones: what has been
// unpacked, which vanishes with the process, and a [Download], which outlasts it.
package scratch

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
)

const (
	// pieceBytes are written at a time, and are left a hole if they are all zero.
	pieceBytes = 64 << 10
	// spareBytes of the filesystem are left to others. The room is looked at after each half of that.
	spareBytes = 16 << 20
)

// Folder is where the files go.
func Folder() string { return cmp.Or(os.Getenv("TMPDIR"), "/var/tmp") }

// Room is how many bytes may go there.
func Room() int64 {
	var fs unix.Statfs_t
	if unix.Statfs(Folder(), &fs) != nil {
		return 0
	}
	return max(int64(fs.Bavail)*int64(fs.Bsize)-spareBytes, 0) //nolint:unconvert // the type depends on the architecture
}

func unnamed() (*os.File, error) {
	file, err := os.CreateTemp(Folder(), "nbdcpy-")
	if err != nil {
		return nil, err
	}
	if err := os.Remove(file.Name()); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

func unusable(cause error) error {
	return driver.Markf(driver.ErrUnusable, "cannot unpack it into %s: %v; set TMPDIR to a folder with room", driver.Printable(Folder()), driver.Reason(cause))
}

// Store puts data, which takes at least so many bytes, into a sparse file without a name.
// The errors of data are returned as they are.
func Store(ctx context.Context, data io.Reader, least int64) (*os.File, int64, error) {
	file, err := unnamed()
	if err != nil {
		return nil, 0, unusable(err)
	}
	var size int64
	if room := Room(); room < least {
		err = unusable(fmt.Errorf("that has room for %s, and it takes at least %s", humanize.IBytes(uint64(room)), humanize.IBytes(uint64(least))))
	} else {
		size, err = writeSparsely(ctx, file, data)
	}
	if err != nil {
		_ = file.Close() // it is given up
		return nil, 0, err
	}
	return file, size, nil
}

func writeSparsely(ctx context.Context, file *os.File, data io.Reader) (size int64, err error) {
	piece, zeroes := bytes.NewBuffer(make([]byte, 0, 2*pieceBytes)), make([]byte, pieceBytes)
	for written := int64(0); ctx.Err() == nil; piece.Reset() {
		n, err := piece.ReadFrom(io.LimitReader(data, pieceBytes))
		switch {
		case err != nil:
			return 0, err
		case n == 0:
			if err = file.Truncate(size); err == nil {
				return size, nil
			}
		case bytes.Equal(piece.Bytes(), zeroes[:n]):
		case written%(spareBytes/2) == 0 && Room() == 0:
			err = fmt.Errorf("that is full after %s", humanize.IBytes(uint64(written)))
		default:
			_, err = file.WriteAt(piece.Bytes(), size)
			written += n
		}
		if size += n; err != nil {
			return 0, unusable(err)
		}
	}
	return 0, ctx.Err()
}
