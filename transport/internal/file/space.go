package file

import (
	"errors"
	"io"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
)

// holeFinder remembers the last run of data, whose end may have taken a walk
// over terabytes to find. Stale data only costs a read; a stale hole would be a
// wrong byte, so holes are never remembered.
type holeFinder struct {
	mu   sync.Mutex
	data span
}

// next describes the run that starts at offset. Its length is zero only at or
// past the end of the file.
func (h *holeFinder) next(fd int, offset int64) (length int64, hole bool, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.data.start <= offset && offset < h.data.end {
		return h.data.end - offset, false, nil
	}
	data, err := unix.Seek(fd, offset, unix.SEEK_DATA)
	if err == nil && data > offset {
		return data - offset, true, nil
	}
	if err == nil {
		if end, err := unix.Seek(fd, offset, unix.SEEK_HOLE); err == nil && end > offset {
			h.data = span{offset, end}
			return end - offset, false, nil
		}
	}
	// ENXIO means a hole up to the end, or no file here at all. After any other
	// answer, the filesystem cannot tell, and the rest counts as data.
	hole = errors.Is(err, unix.ENXIO)
	size, err := unix.Seek(fd, 0, io.SeekEnd)
	return max(size-offset, 0), hole, err
}

func (f *file) allocation(offset int64, answer *driver.ExtentList) error {
	if answer.Left <= 0 {
		return unix.EINVAL
	}
	for answer.Left > 0 && f.gen.Ctx.Err() == nil {
		length, hole, err := f.holes.next(f.fds.control, offset)
		switch {
		case err != nil:
			return err
		case length == 0 && len(answer.List) == 0:
			return f.endedAt(offset)
		case length == 0:
			return nil
		}
		answer.Add(length, hole)
		offset += length
	}
	return nil
}

func zeroMode(flags driver.Flags) uint32 {
	if flags&driver.NoHole != 0 {
		return unix.FALLOC_FL_ZERO_RANGE | unix.FALLOC_FL_KEEP_SIZE
	}
	return unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE
}

func (f *file) zero(op *driver.Op) error {
	if !f.device {
		return unix.Fallocate(f.fds.buffered, zeroMode(op.Flags), op.Offset, op.Length)
	}
	sector, err := unix.IoctlGetUint32(f.fds.control, unix.BLKSSZGET)
	if err != nil {
		return err
	}
	block, end := max(int64(sector), pageBytes), op.Offset+op.Length
	first := min((op.Offset+block-1)&^(block-1), end)
	last := max(end&^(block-1), first)
	if err := f.writeZeroes(span{op.Offset, first}); err != nil {
		return err
	}
	if err := f.writeZeroes(span{last, end}); err != nil {
		return err
	}
	return f.zeroSectors(span{first, last}, op.Flags)
}

// zeroSectors zeroes an aligned range of a device. Unlike a discard, both ways
// promise that it will read as zeroes.
func (f *file) zeroSectors(s span, flags driver.Flags) error {
	// The kernel may write every byte, and a Drop must not wait for all of them.
	const sliceBytes = 256 << 20
	for at := s.start; at < s.end; at += sliceBytes {
		if f.gen.Ctx.Err() != nil {
			return unix.ECANCELED
		}
		length := min(s.end-at, sliceBytes)
		if flags&driver.NoHole == 0 && unix.Fallocate(f.fds.control, zeroMode(flags), at, length) == nil {
			continue
		}
		request := [2]int64{at, length}
		switch _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(f.fds.control), unix.BLKZEROOUT, uintptr(unsafe.Pointer(&request))); errno {
		case 0:
		case unix.EBUSY: // cached pages could not be dropped; plain writes still work
			return unix.ENOTSUP
		default:
			return errno
		}
	}
	return nil
}

// writeZeroes zeroes a range through the page cache.
func (f *file) writeZeroes(s span) error {
	zeroes := make([]byte, min(s.end-s.start, 1<<20))
	for at := s.start; at < s.end; {
		n, err := unix.Pwrite(f.fds.buffered, zeroes[:min(s.end-at, int64(len(zeroes)))], at)
		if err != nil {
			return err
		}
		at += int64(n)
	}
	return nil
}
