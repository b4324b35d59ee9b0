package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/disk"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/export"
	"nbdcpy/transport/internal/file"
	"nbdcpy/transport/internal/image/layout"
	"nbdcpy/transport/internal/osfile"
	"nbdcpy/transport/internal/subprocess"
	"nbdcpy/transport/internal/watch"
)

// sizeInFooter is the option of QEMU's that layout.Notes.SizeInFooter calls for.
const sizeInFooter = ",force_size_calc=current_size"

// File is an image in a file or on a device.
type File struct {
	Path      string // absolute, so that no helper takes it for a flag or a protocol
	Format    Format
	Disk      string // the member of an OVA, or empty for its only disk
	Client    *export.Client
	unwrapped unwrapped
	vetted    vetted
	locks     disk.Locks
}

// Open is a driver.Opener. It changes nothing: only a Resize creates the image.
func (f *File) Open(g *driver.Generation) (driver.Driver, driver.Info, error) {
	if f.Format.wrapped() && g.Side.Writable {
		return nil, driver.Info{}, driver.Markf(driver.ErrUnusable, "%s images can only be read", f.Format)
	}
	if err := f.Format.checkBitmap(g.Side); err != nil {
		return nil, driver.Info{}, err
	}
	// The file's own driver makes the refusals that any file gets, and claims a device.
	container, outer, err := (&file.Endpoint{Path: f.Path}).Open(g)
	if err != nil {
		return nil, driver.Info{}, err
	}
	f.locks.Begin(g.Side)
	d := &image{gen: g, file: f, container: container, files: &watch.Files{Gen: g, Locks: &f.locks, Container: f.Path}}
	var info driver.Info
	if outer.Missing {
		info, err = f.anticipate(g)
	} else {
		d.served, info, err = f.vetAndServe(g, d.files, outer)
	}
	if errors.Is(err, driver.ErrRejected) { // an extent that was absent has not been looked at
		f.vetted = vetted{}
	}
	if err != nil {
		d.files.Close()
		return nil, driver.Info{}, container.Close(err)
	}
	info.ID = outer.ID
	return d.files.Watch(d, &info), info, nil
}

func (f *File) vetAndServe(g *driver.Generation, files *watch.Files, outer driver.Info) (driver.Driver, driver.Info, error) {
	found, err := f.adopt(files)
	if err == nil && f.Format == vmdk {
		err = checkRoom(g.Side, outer)
	}
	if err != nil {
		return nil, driver.Info{}, err
	}
	if f.Format.wrapped() {
		served, info, err := f.unwrap(g, outer.Stamp)
		info.Stamp = outer.Stamp
		return served, info, err
	}
	var flaw string
	if f.Format == qcow2 {
		flaw = watch.BitmapFlaw(g, found.fd)
	}
	if bitmap := g.Side.Bitmap; flaw != "" { // qemu-nbd may refuse to start with it
		g.Side.Bitmap = ""
		defer func() { g.Side.Bitmap = bitmap }()
	}
	served, info, err := f.serve(g, found.Notes)
	// Either stamp is from before the helper, which may move the time by opening the file.
	info.Stamp, info.BitmapFlaw, info.OtherFiles, info.Unchecked = cmp.Or(found.stamp, outer.Stamp), flaw, found.otherFiles(), found.unchecked
	return served, info, err
}

// adopted is a container that is open, and has no flaw.
type adopted struct {
	findings
	fd    int
	stamp driver.Stamp // zero unless it covers other files
}

// adopt opens the container for files, which owns the descriptor, and vets it.
func (f *File) adopt(files *watch.Files) (a adopted, err error) {
	side, access := files.Gen.Side, unix.O_RDONLY
	var use disk.Use
	if side.Writable {
		access, use = unix.O_RDWR, disk.Use{Writes: true, QEMU: true, Alone: true}
	}
	if a.fd, err = unix.Open(f.Path, access|unix.O_CLOEXEC, 0); err != nil {
		return a, driver.Markf(driver.ErrUnusable, "cannot open %s: %w", side.Name, err)
	}
	if err = files.Adopt(disk.File{FD: a.fd, Path: f.Path, Use: use}); err == nil {
		a.findings, err = f.vet(files.Gen, a.fd)
	}
	if others := a.stamped(side); err == nil && len(others) > 0 {
		a.stamp, err = files.RestOn(others)
	}
	return a, err
}

// vet looks for flaws. A destination has them too: QEMU would give the place of what
// is missing to new data, which would then appear twice on the disk.
func (f *File) vet(g *driver.Generation, fd int) (findings, error) {
	if f.Format.wrapped() { // unwrap looks at what comes out of it
		return findings{}, nil
	}
	id := osfile.DiskID(fd)
	size, _ := unix.Seek(fd, 0, io.SeekEnd) // what fails here fails again in the helper
	if st := new(unix.Stat_t); g.Side.Source && unix.Fstat(fd, st) == nil {
		id += fmt.Sprint(st.Mtim) // one that has been written may name other files
	}
	return f.vetted.once(g, f.Client.Timeout, id, size, func(ctx context.Context) (findings, error) {
		return vetFiles(ctx, g, f.helperPath(), f.Format)
	})
}

// helperPath avoids the likes of /dev/stdin, which would mean a helper's own descriptors.
func (f *File) helperPath() string {
	if strings.HasPrefix(f.Path, "/dev/") || strings.HasPrefix(f.Path, "/proc/") {
		if target, err := filepath.EvalSymlinks(f.Path); err == nil {
			return target
		}
	}
	return f.Path
}

// serve starts the helper.
func (f *File) serve(g *driver.Generation, notes layout.Notes) (driver.Driver, driver.Info, error) {
	path := f.helperPath()
	argv := append(qemuNBD(g.Side), "--format="+string(f.Format), path)
	if notes.SizeInFooter {
		argv = append(qemuNBD(g.Side), "--image-opts", "driver=vpc,file.filename="+strings.ReplaceAll(path, ",", ",,")+sizeInFooter)
	}
	return subprocess.Open(g, f.Client, subprocess.Command{Argv: argv})
}

// qemuNBD is the command for a side, up to its image.
func qemuNBD(side *driver.Side) []string {
	argv := []string{"qemu-nbd", "--read-only"}
	if side.Writable {
		argv[1] = "--discard=unmap"
	}
	if side.Bitmap != "" {
		argv = append(argv, "--bitmap="+side.Bitmap)
	}
	return argv
}
