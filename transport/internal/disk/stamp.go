package disk

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

// longestTick is how far the clock that dates writes can lag: a jiffy at 100 Hz.
// It is also the unit of exFAT's times.
const longestTick = 10 * time.Millisecond

// fileID is Stamp.ID for a regular file. Journals hold this text.
func fileID(st *unix.Statx_t, fs osfile.Filesystem) string {
	if !fs.KeepsInodes() {
		return "file"
	}
	return "file" + inodeAndBirth(st)
}

// stampOf describes what fd has open, which may be by openToLook.
func (d *Disk) stampOf(fd int) (driver.Stamp, error) {
	st, err := freshStatus(fd)
	switch kind := st.Mode & unix.S_IFMT; {
	case err == nil && kind == unix.S_IFBLK && !d.side.Source:
		return driver.Stamp{ID: identify(fd).stampID}, nil
	case err != nil || kind != unix.S_IFREG:
		return driver.Stamp{}, err
	}
	fs := osfile.FilesystemOf(fd)
	stamp := driver.Stamp{ID: fileID(&st, fs), Size: int64(st.Size)}
	if d.side.Source || !fs.Remote() {
		stamp.Modified = nanoseconds(st.Mtime)
	}
	return stamp, nil
}

// stampNamed goes by the file's path, unless that leads nowhere.
func (d *Disk) stampNamed(f File) (driver.Stamp, error) {
	named, err := openToLook(f.Path)
	if err != nil {
		return d.stampOpen(f)
	}
	defer osfile.CloseQuietly(named)
	return d.stampOf(named)
}

func (d *Disk) stampOpen(f File) (driver.Stamp, error) { return d.stampOf(f.FD) }

// stamp is the first file's with the newest time of all, or only its ID if any is unsteady.
func (d *Disk) stamp(of func(File) (driver.Stamp, error), unsteady func(Use) bool) (driver.Stamp, error) {
	stamp, err := of(d.files[0])
	for i, f := range d.files {
		if unsteady(f.Use) {
			return driver.Stamp{ID: stamp.ID}, err
		}
		if i > 0 && stamp.Modified != 0 {
			other, _ := of(f) // the helper reports a file that fails
			stamp.Modified = max(stamp.Modified, other.Modified)
		}
	}
	return d.cover(stamp), err
}

// Stamp is Info.Stamp. For a source, it returns once a write would move the time.
func (d *Disk) Stamp(ctx context.Context) (driver.Stamp, error) {
	stamp, err := d.stamp(d.stampOpen, Use.unsteady)
	if d.side.Source && stamp.Modified != 0 {
		if wait := untilTimeMoves(time.Unix(0, stamp.Modified), time.Now(), osfile.FilesystemOf(d.files[0].FD)); wait > 0 {
			select {
			case <-time.After(wait):
			case <-ctx.Done():
			}
		}
	}
	return stamp, err
}

// stat is the Stamp that answers Stat or Record.
func (d *Disk) stat(of func(File) (driver.Stamp, error)) (driver.Stamp, error) {
	if d.side.Source {
		return d.stamp(of, Use.unsteady)
	}
	if d.side.Writable && !d.HelperWrites() {
		_ = d.syncTimes() // what fails of the data is reported by Flush, on other descriptors
	}
	return d.stamp(of, func(u Use) bool { return u.Writes || u.Part })
}

// HelperWrites reports whether a destination's helper has a file open for writing.
func (d *Disk) HelperWrites() bool { return !d.side.Source && d.files[0].Use.Writes }

// Parting is the durable stamp once the helper has ended, or nil if there is none.
func (d *Disk) Parting() *driver.Stamp {
	unsynced := d.syncTimes()
	stamp, err := d.stamp(d.stampOpen, func(u Use) bool { return u.Part })
	if unsynced != nil || err != nil || stamp.ID == "" {
		return nil
	}
	return &stamp
}

// syncTimes is needed since a flush leaves the time out, and a power cut would take it back.
func (d *Disk) syncTimes() (err error) {
	for _, f := range d.files {
		if !isDevice(f.FD) && !osfile.FilesystemOf(f.FD).Remote() {
			err = errors.Join(err, unix.Fsync(f.FD))
		}
	}
	return errors.Join(err, d.syncBeneath())
}

func nanoseconds(t unix.StatxTimestamp) int64 { return t.Sec*int64(time.Second) + int64(t.Nsec) }

// freshStatus goes past the kernel's cache of attributes, where there is statx.
func freshStatus(fd int) (st unix.Statx_t, err error) {
	const wanted = unix.STATX_TYPE | unix.STATX_INO | unix.STATX_SIZE | unix.STATX_MTIME | unix.STATX_BTIME
	err = unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, wanted, &st)
	if !lacksStatx(err) {
		return st, err
	}
	var old unix.Stat_t
	err = unix.Fstat(fd, &old)
	sec, nsec := old.Mtim.Unix()
	return unix.Statx_t{
		Dev_major: unix.Major(old.Dev), Dev_minor: unix.Minor(old.Dev), Rdev_major: unix.Major(old.Rdev), Rdev_minor: unix.Minor(old.Rdev),
		Mode: uint16(old.Mode), Ino: old.Ino, Size: uint64(old.Size), Mtime: unix.StatxTimestamp{Sec: sec, Nsec: uint32(nsec)},
	}, err
}

func lacksStatx(err error) bool { return errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.EPERM) }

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
