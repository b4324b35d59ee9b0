// Package image opens a disk that is named by its format or its URL, through the
// helper that understands it: qemu-nbd for a container, and nbdkit for HTTP. It takes
// a disk out of a compressed file or an OVA, and creates a destination that is missing.
package image

import (
	"fmt"
	"path"
	"strings"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/image/wrapper"
)

// Format is QEMU's name for a container, "ova", a compression, or one of the first two or
// "raw" with a dot and a compression. Raw is empty.
type Format string

// The formats that are not compressed.
const (
	Raw   Format = ""
	qcow2 Format = "qcow2"
	vmdk  Format = "vmdk"
	vhd   Format = "vpc"
	vhdx  Format = "vhdx"
	vdi   Format = "vdi"
	// appliance is an OVA.
	appliance Format = "ova"
)

// The names that people type, which are also the extensions of files.
var (
	contents = map[string]Format{
		"raw": Raw, "img": Raw, "qcow2": qcow2, "vmdk": vmdk, "vhd": vhd, "vpc": vhd, "vhdx": vhdx, "vdi": vdi, "ova": appliance,
	}
	compressions = map[string]wrapper.Kind{"xz": wrapper.XZ, "gz": wrapper.Gzip, "gzip": wrapper.Gzip, "zst": wrapper.Zstd, "zstd": wrapper.Zstd}
)

// ParseFormat takes a format's name as people type it.
func ParseFormat(name string) (Format, error) {
	lower := strings.TrimPrefix(strings.ToLower(name), ".")
	inside, outside, wrapped := strings.Cut(strings.ReplaceAll(lower, "+", "."), ".")
	content, known := contents[inside]
	switch kind := compressions[outside]; {
	case !wrapped && known && inside != "img":
		return content, nil
	case !wrapped && compressions[inside] != wrapper.None:
		return Format(compressions[inside]), nil
	case kind == wrapper.None || !known:
	case inside == "img": // which says nothing of the content
		return Format(kind), nil
	case content == Raw:
		return "raw." + Format(kind), nil
	default:
		return content + "." + Format(kind), nil
	}
	return Raw, fmt.Errorf("there is no format %q: choose raw, qcow2, vmdk, vhd, vhdx, vdi, ova, xz, gzip or zstd, "+
		"or a format inside one of the last three, as in qcow2.xz", name)
}

// layers returns the compression, if any, and what is inside it.
func (f Format) layers() (wrapper.Kind, Format) {
	inside, outside, wrapped := strings.Cut(string(f), ".")
	if wrapped {
		return compressions[outside], contents[inside]
	} else if kind := compressions[inside]; kind != wrapper.None {
		return kind, Raw
	}
	return wrapper.None, f
}

// wrapped reports whether the disk is in a compressed file or an OVA, which nothing writes.
func (f Format) wrapped() bool {
	kind, content := f.layers()
	return kind != wrapper.None || content == appliance
}

// memberLayers returns what the name of a file in an OVA declares.
func memberLayers(name string) (kind wrapper.Kind, content Format, isDisk bool) {
	name = strings.ToLower(path.Base(name))
	extension := func() string { return strings.TrimPrefix(path.Ext(name), ".") }
	if kind = compressions[extension()]; kind != wrapper.None {
		name = strings.TrimSuffix(name, path.Ext(name))
	}
	content, isDisk = contents[extension()]
	return kind, content, isDisk && content != appliance && !strings.HasPrefix(name, "._") // which macOS adds
}

// checkBitmap refuses a dirty bitmap where no server would be asked for it.
func (f Format) checkBitmap(side *driver.Side) error {
	if _, content := f.layers(); f.wrapped() && content != qcow2 && side.Bitmap != "" {
		return driver.Markf(driver.ErrUnusable, "a file of the format %s has no dirty bitmaps", f)
	}
	return nil
}
