package disk

import (
	"crypto/sha256"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

// beneath is a file that an image rests on. It is not kept open, since a VMDK may have a thousand.
type beneath struct {
	path  string
	first driver.Stamp // which stands while the path leads nowhere
}

// RestOn has the stamp cover these files too.
func (d *Disk) RestOn(paths []string) {
	files := make([]beneath, len(paths))
	for i, path := range paths {
		files[i] = beneath{path, d.stampBeneath(beneath{path: path})}
	}
	d.beneath.Store(&files)
}

func (d *Disk) filesBeneath() []beneath {
	if files := d.beneath.Load(); files != nil {
		return *files
	}
	return nil
}

func (d *Disk) stampBeneath(b beneath) driver.Stamp {
	fd, err := openToLook(b.path)
	if err != nil {
		return b.first
	}
	defer osfile.CloseQuietly(fd)
	stamp, err := d.stampOf(fd)
	if err != nil {
		return b.first
	}
	return stamp
}

// cover gives an image's stamp the newest time of the files beneath. A source's also
// gets a digest of theirs, since an older file may be put in the place of one.
func (d *Disk) cover(stamp driver.Stamp) driver.Stamp {
	if len(d.filesBeneath()) == 0 || stamp.Modified == 0 {
		return stamp
	}
	digest := sha256.New()
	for _, b := range d.filesBeneath() {
		other := d.stampBeneath(b)
		stamp.Modified = max(stamp.Modified, other.Modified)
		_, _ = fmt.Fprintln(digest, other.ID, other.Size, other.Modified) // it never fails
	}
	if d.side.Source {
		stamp.ID += fmt.Sprintf("+%x", digest.Sum(nil)[:16])
	}
	return stamp
}

// syncBeneath is syncTimes for those files.
func (d *Disk) syncBeneath() (err error) {
	for _, b := range d.filesBeneath() {
		if b.first.Modified == 0 { // a device, or a file on a network filesystem
			continue
		}
		fd, failure := unix.Open(b.path, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		if failure == nil {
			failure = unix.Fsync(fd)
			osfile.CloseQuietly(fd)
		}
		err = errors.Join(err, failure)
	}
	return err
}
