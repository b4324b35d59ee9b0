package qemu

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
)

// A scratch file is a qcow2 image in a file of fixed size, which has no name. The size is what keeps it
// from filling a filesystem in which the guest's own disks have to grow.

const (
	clusterBits  = 16
	clusterBytes = 1 << clusterBits
	// tableSpanBytes is the part of a disk that one entry of the first table maps.
	tableSpanBytes = clusterBytes / 8 * clusterBytes
	// spareClusters is the least room for data and further tables.
	spareClusters = 8
	maxDiskBytes  = 1 << 51 // qcow2's, with these clusters
)

func (s *session) scratchFolder(d *disk) string {
	if s.scratch != "" {
		return s.scratch
	}
	path := d.File
	if !filepath.IsAbs(path) {
		path = fmt.Sprintf("/proc/%d/cwd/%s", s.PID, path)
	}
	if path, err := filepath.EvalSymlinks(path); err == nil {
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
			return filepath.Dir(path)
		}
	}
	return "/var/tmp"
}

// newScratch returns an empty image of a disk, in a file of roomBytes. All sharers together get half of what is free.
func newScratch(folder string, diskBytes int64, sharers int) (file *os.File, roomBytes int64, err error) {
	if file, err = nameless(folder); err == nil {
		if roomBytes, err = format(file, diskBytes, sharers); err != nil {
			_ = file.Close()
		}
	}
	if err != nil {
		// Not wrapped: an absent folder is not an absent QEMU.
		return nil, 0, driver.Markf(driver.ErrUnusable, "cannot make a scratch file in %s: %v; choose another folder with --scratch", driver.Text(folder), driver.Reason(err))
	}
	return file, roomBytes, nil
}

func nameless(folder string) (*os.File, error) {
	if file, err := os.OpenFile(folder, os.O_RDWR|unix.O_TMPFILE, 0o600); err == nil {
		return file, nil
	}
	file, err := os.CreateTemp(folder, ".nbdcpy-scratch-")
	if err == nil {
		if err = os.Remove(file.Name()); err != nil {
			_ = file.Close()
		}
	}
	return file, err
}

// format lays out the header, the table of counts, one block of counts, and the first table, in that order.
func format(file *os.File, diskBytes int64, sharers int) (roomBytes int64, err error) {
	if diskBytes < 0 || diskBytes > maxDiskBytes {
		return 0, errors.New("the disk is too large")
	}
	var fs unix.Statfs_t
	if err := unix.Fstatfs(int(file.Fd()), &fs); err != nil {
		return 0, err
	}
	entries := (diskBytes + tableSpanBytes - 1) / tableSpanBytes
	clusters := 3 + (entries*8+clusterBytes-1)/clusterBytes
	leastBytes := (clusters + spareClusters) * clusterBytes
	shareBytes := int64(fs.Bavail) * int64(fs.Bsize) / 2 / int64(sharers) //nolint:unconvert // Bsize has 32 bits on some machines
	if roomBytes = min(shareBytes, leastBytes+diskBytes+diskBytes/1024) &^ (clusterBytes - 1); roomBytes < leastBytes {
		return 0, unix.ENOSPC
	}

	be, start := binary.BigEndian, make([]byte, 2*clusterBytes+2*clusters)
	copy(start, "QFI\xfb")
	be.PutUint32(start[4:], 3) // the version
	be.PutUint32(start[20:], clusterBits)
	be.PutUint64(start[24:], uint64(diskBytes))
	be.PutUint32(start[36:], uint32(entries))
	be.PutUint64(start[40:], 3*clusterBytes) // the first table
	be.PutUint64(start[48:], clusterBytes)   // the table of counts,
	be.PutUint32(start[56:], 1)              // and its clusters
	be.PutUint32(start[96:], 4)              // a count has 1<<4 bits
	be.PutUint32(start[100:], 104)           // the header's length
	be.PutUint64(start[clusterBytes:], 2*clusterBytes)
	for i := range clusters {
		be.PutUint16(start[2*clusterBytes+2*i:], 1)
	}
	_, err = file.Write(start)
	return roomBytes, cmp.Or(err, file.Truncate(roomBytes))
}
