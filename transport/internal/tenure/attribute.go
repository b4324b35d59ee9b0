package tenure

import (
	"errors"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

const (
	attributeName = "user.nbdcpy.tenures"
	// attributeBytes leaves room for others in the 4 KiB that ext4 has for all of a file's.
	attributeBytes = 3 << 10
)

// Attribute is an extended attribute of a regular file, which every user and
// every spelling finds. Setting it does not move the file's modification time.
type Attribute struct {
	FD   int // open for writing, if the record is to be changed
	Path string
	// Key tells the file from a copy that has taken its attributes along.
	Key string
}

func (a Attribute) String() string {
	return "the attribute " + attributeName + " of " + driver.Printable(a.Path)
}

func (a Attribute) key() string      { return a.Key }
func (Attribute) roomBytes() int     { return attributeBytes }
func (a Attribute) eraser() []string { return []string{"setfattr", "-x", attributeName, a.Path} }

func (a Attribute) load() ([]byte, error) {
	record := make([]byte, attributeBytes)
	switch n, err := unix.Fgetxattr(a.FD, attributeName, record); {
	case errors.Is(err, unix.ENODATA), errors.Is(err, unix.ENOTSUP):
		return nil, nil
	case errors.Is(err, unix.ERANGE):
		return nil, errMalformed
	case err != nil:
		return nil, err
	default:
		return record[:n], nil
	}
}

func (a Attribute) update(change func() []byte) error {
	err := osfile.WithLock(a.FD, osfile.RecordLock, func() error { return unix.Fsetxattr(a.FD, attributeName, change(), 0) })
	// A file server has stored it before it answers, and a sync there could take a write's late error.
	if err != nil || osfile.FilesystemOf(a.FD).Remote() {
		return err
	}
	return unix.Fsync(a.FD)
}
