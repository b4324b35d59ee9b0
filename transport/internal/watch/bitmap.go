package watch

import (
	"io"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/disk"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/image/layout"
)

// BitmapFlaw is Info.BitmapFlaw for a side's file, and empty unless that is a qcow2 with its bitmap.
func BitmapFlaw(g *driver.Generation, fd int) string {
	size, err := unix.Seek(fd, 0, io.SeekEnd)
	if err != nil || g.Side.Bitmap == "" {
		return ""
	}
	// A QEMU that may write marks every bitmap as in use, until it has stored them again.
	held := disk.QEMUWrites(fd)
	switch bitmap, found := layout.Qcow2Bitmap(g.Ctx, descriptor(fd), size, g.Side.Bitmap); {
	case !found:
	case bitmap.Outdated:
		return "it is inconsistent, since a program that does not know bitmaps has changed the image"
	case bitmap.InUse && !held && !disk.QEMUWrites(fd):
		return "it is inconsistent, since QEMU did not close the image"
	case !bitmap.Enabled:
		return "it is disabled"
	}
	return ""
}

// descriptor reads a file that it does not own.
type descriptor int

func (fd descriptor) ReadAt(b []byte, offset int64) (int, error) {
	n, err := unix.Pread(int(fd), b, offset)
	if err == nil && n < len(b) {
		err = io.EOF
	}
	return max(n, 0), err
}
