package subprocess

import (
	"io"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/image/layout"
)

// openVMDK is an open file that has the descriptor of a VMDK.
type openVMDK struct {
	*layout.VMDKLink
	path string
	info os.FileInfo
	// raw says that the server seems to offer the file's own bytes.
	raw bool
}

// vetSnapshots refuses a server that has a VMDK snapshot open with a parent that does not fit it.
// Going by the open files finds one at any depth of a chain, however the command is spelt.
// unchecked is Info.Unchecked.
func vetSnapshots(files []*openFile, size int64) (unchecked string, err error) {
	var all []*openVMDK
	for _, f := range files {
		if v := f.asVMDK(size); v != nil {
			all = append(all, v)
		}
	}
	for _, v := range all {
		if v.Parent == "" {
			continue
		}
		if parent := v.parentAmong(all); parent != nil {
			if err := v.Misfit(driver.Printable(v.path), parent.VMDKLink, driver.Printable(parent.path)); err != nil {
				return "", err
			}
		} else if !v.raw {
			unchecked = driver.Printable(v.path) + " is a snapshot, and the command has no VMDK file open as its parent"
		}
	}
	return unchecked, nil
}

// asVMDK returns nil for any other file. It does not read a device that is served as it is, which may be a failing one.
func (f *openFile) asVMDK(served int64) *openVMDK {
	const sectorBytes = 512 // to which QEMU rounds a size up
	file, err := os.Open(f.link)
	if err != nil {
		return nil
	}
	defer func() { _ = file.Close() }()
	size, _ := file.Seek(0, io.SeekEnd)
	v := &openVMDK{path: f.path, raw: size <= served && served < size+sectorBytes}
	if v.info, err = file.Stat(); err != nil || v.raw && f.st.Mode&unix.S_IFMT == unix.S_IFBLK {
		return nil
	}
	if v.VMDKLink = layout.ReadVMDKLink(file, size); v.VMDKLink == nil {
		return nil
	}
	return v
}

// parentAmong returns the file that a snapshot names. A command can give it another: then that
// is one which fits, or else the one that rests on nothing.
func (v *openVMDK) parentAmong(all []*openVMDK) *openVMDK {
	path := v.Parent
	if !filepath.IsAbs(path) {
		path = filepath.Dir(v.path) + "/" + path
	}
	named, _ := os.Stat(path) // nil is the same as no file
	for _, is := range []func(*openVMDK) bool{
		func(o *openVMDK) bool { return os.SameFile(named, o.info) },
		func(o *openVMDK) bool { return o.ID == v.ParentID },
		func(o *openVMDK) bool { return o.Parent == "" },
	} {
		if i := slices.IndexFunc(all, func(o *openVMDK) bool { return o != v && is(o) }); i >= 0 {
			return all[i]
		}
	}
	return nil
}
