package file

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

// longestTick is how far the clock that dates writes can lag: a jiffy at 100 Hz.
// It is also the unit of exFAT's times.
const longestTick = 10 * time.Millisecond

// stampOf describes what fd has open, which may be by O_PATH.
func (f *file) stampOf(fd int) (driver.Stamp, error) {
	st, err := freshStatus(fd)
	if err != nil || st.Mode&unix.S_IFMT != unix.S_IFREG {
		return driver.Stamp{}, err
	}
	stamp, fs := driver.Stamp{ID: "file", Size: int64(st.Size)}, osfile.FilesystemOf(fd)
	if fs.KeepsInodes() {
		// The number alone may pass from a removed file to the next new one.
		if stamp.ID += fmt.Sprintf(":%d", st.Ino); st.Mask&unix.STATX_BTIME != 0 {
			stamp.ID += fmt.Sprintf(":%d", nanoseconds(st.Btime))
		}
	}
	if f.gen.Side.Source || !fs.Remote() {
		stamp.Modified = nanoseconds(st.Mtime)
	}
	return stamp, nil
}

func nanoseconds(t unix.StatxTimestamp) int64 { return t.Sec*int64(time.Second) + int64(t.Nsec) }

// freshStatus goes past the kernel's cache of attributes, where there is statx.
func freshStatus(fd int) (st unix.Statx_t, err error) {
	const wanted = unix.STATX_TYPE | unix.STATX_INO | unix.STATX_SIZE | unix.STATX_MTIME | unix.STATX_BTIME
	err = unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, wanted, &st)
	if !errors.Is(err, unix.ENOSYS) && !errors.Is(err, unix.EPERM) {
		return st, err
	}
	var old unix.Stat_t
	err = unix.Fstat(fd, &old)
	sec, nsec := old.Mtim.Unix()
	return unix.Statx_t{
		Mode: uint16(old.Mode), Ino: old.Ino, Size: uint64(old.Size), Mtime: unix.StatxTimestamp{Sec: sec, Nsec: uint32(nsec)},
	}, err
}

// stat answers Stat.
func (f *file) stat() (driver.Stamp, error) {
	if f.missing {
		return driver.Stamp{}, nil
	}
	if f.writable && !osfile.FilesystemOf(f.fds.control).Remote() {
		// A flush leaves the time out, and a power cut would take it back. What
		// fails here of the data is reported by Flush, on other descriptors.
		_ = unix.Fsync(f.fds.control)
	}
	named, err := unix.Open(f.path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return f.stampOf(f.fds.control)
	}
	defer osfile.CloseQuietly(named)
	return f.stampOf(named)
}

// waitUntilTimeMoves returns once a write would give the file a later time than modified.
func (f *file) waitUntilTimeMoves(modified int64) {
	wait := untilTimeMoves(time.Unix(0, modified), time.Now(), osfile.FilesystemOf(f.fds.control))
	if wait <= 0 {
		return
	}
	select {
	case <-time.After(wait):
	case <-f.gen.Ctx.Done():
	}
}

// untilTimeMoves does not wait for a time in the future, which no write would repeat.
func untilTimeMoves(modified, now time.Time, fs osfile.Filesystem) time.Duration {
	unit := longestTick
	switch {
	case fs == unix.MSDOS_SUPER_MAGIC:
		unit += 2 * time.Second
	case fs == unix.EXFAT_SUPER_MAGIC:
		unit += longestTick
	case modified.Nanosecond() == 0: // the filesystem seems to count whole seconds
		unit += time.Second
	}
	if age := now.Sub(modified); age > -unit && age < unit {
		return unit - age
	}
	return 0
}
