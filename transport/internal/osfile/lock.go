package osfile

import (
	"errors"
	"math"
	"time"

	"golang.org/x/sys/unix"
)

// Span is a range of bytes.
type Span struct{ Start, End int64 }

// Bytes that no disk has, whose locks stand for something else.
var (
	// GrowthLock is held while a shard sets the size.
	GrowthLock = Span{math.MaxInt64 - 1, math.MaxInt64}
	// RecordLock is held while tenures are changed.
	RecordLock = Span{math.MaxInt64 - 3, math.MaxInt64 - 2}
	// HelperLock is shared by the nbdcpy processes whose own QEMU may write to the file.
	HelperLock = Span{math.MaxInt64 - 5, math.MaxInt64 - 4}
)

// AllData is every byte that a disk may have.
var AllData = Span{0, math.MaxInt64 - 16}

// DataSpan is the part of a range that lies within AllData.
func DataSpan(offset, length int64) Span {
	offset = min(max(offset, 0), AllData.End)
	return Span{offset, offset + min(max(length, 0), AllData.End-offset)}
}

// SetLock sets a lock of the open file description, and does nothing for an empty span.
func SetLock(fd int, kind int16, s Span) error {
	if s.End <= s.Start { // to fcntl, no length means all
		return nil
	}
	return unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: s.Start, Len: s.End - s.Start})
}

// Conflicts reports whether SetLock has failed because of another's lock.
func Conflicts(err error) bool { return errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) }

// WithLock runs work under an exclusive lock, for which it waits a few seconds.
func WithLock(fd int, s Span, work func() error) error {
	const patience, interval = 10 * time.Second, 2 * time.Millisecond
	err := SetLock(fd, unix.F_WRLCK, s)
	for deadline := time.Now().Add(patience); Conflicts(err) && time.Now().Before(deadline); {
		time.Sleep(interval)
		err = SetLock(fd, unix.F_WRLCK, s)
	}
	if err != nil {
		return err
	}
	defer func() { _ = SetLock(fd, unix.F_UNLCK, s) }()
	return work()
}

// Unlock drops all of a descriptor's locks. To close it would leave them to a child
// that is between fork and exec.
func Unlock(fd int) {
	_ = unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
}
