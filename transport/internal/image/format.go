// Package image opens a disk that is named by its format or its URL, through the
// helper that understands it: qemu-nbd for a container, and nbdkit for xz
// and HTTP. It unpacks gzip itself, and creates a destination that is missing.
package image

import (
	"fmt"
	"strings"

	"nbdcpy/transport/internal/driver"
)

// Format is QEMU's name for a container, or that of a compression. Raw is empty.
type Format string

// The formats.
const (
	Raw   Format = ""
	qcow2 Format = "qcow2"
	vmdk  Format = "vmdk"
	vhd   Format = "vpc"
	vhdx  Format = "vhdx"
	vdi   Format = "vdi"
	xz    Format = "xz"
	gzip  Format = "gzip"
)

// ParseFormat takes a format's name as people type it.
func ParseFormat(name string) (Format, error) {
	switch f := Format(strings.ToLower(name)); f {
	case "raw":
		return Raw, nil
	case "vhd":
		return vhd, nil
	case "gz":
		return gzip, nil
	case qcow2, vmdk, vhd, vhdx, vdi, xz, gzip:
		return f, nil
	}
	return Raw, fmt.Errorf("there is no format %q: choose raw, qcow2, vmdk, vhd, vhdx, vdi, xz or gzip", name)
}

// compressed reports whether the format is a compressed raw disk, which nothing writes.
func (f Format) compressed() bool { return f == xz || f == gzip }

// checkBitmap refuses a dirty bitmap where no server would be asked for it.
func (f Format) checkBitmap(side *driver.Side) error {
	if f == gzip && side.Bitmap != "" {
		return driver.Markf(driver.ErrUnusable, "a gzip file has no dirty bitmaps")
	}
	return nil
}
