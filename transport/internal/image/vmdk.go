package image

import "nbdcpy/transport/internal/driver"

// maxExtentBytes is where a file of a VMDK ends, since its tables count sectors in 32 bits.
const maxExtentBytes = 2 << 40

// checkRoom refuses to write to a VMDK that cannot grow. QEMU fails such a write as it does any other.
func checkRoom(side *driver.Side, container driver.Info) error {
	if side.Writable && container.Medium == driver.File && container.Size >= maxExtentBytes {
		return driver.Markf(driver.ErrUnusable, "%s has reached 2 TiB, which is all that one file of a VMDK can hold: create one with qemu-img and subformat=twoGbMaxExtentSparse", side.Name)
	}
	return nil
}
