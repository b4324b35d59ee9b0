package image

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/export"
	"nbdcpy/transport/internal/file"
	"nbdcpy/transport/internal/subprocess"
)

// lockedPattern matches what QEMU says of an image that another process has locked.
var lockedPattern = regexp.MustCompile(`Failed to (get (shared )?"[\w ]+" lock|lock byte)`)

// File is an image in a file or on a device.
type File struct {
	Path   string // absolute, so that no helper takes it for a flag or a protocol
	Format Format
	Client *export.Client
}

// Open is a driver.Opener. It changes nothing: only a Resize creates the image.
func (f *File) Open(g *driver.Generation) (driver.Driver, driver.Info, error) {
	if f.Format.Compressed() && g.Side.Writable {
		return nil, driver.Info{}, driver.Markf(driver.ErrUnusable, "%s images can only be read", f.Format)
	}
	if err := f.Format.checkBitmap(g.Side); err != nil {
		return nil, driver.Info{}, err
	}
	// The file's own driver makes the refusals that any file gets, and knows its identity.
	container, outer, err := (&file.Endpoint{Path: f.Path}).Open(g)
	if err != nil {
		return nil, driver.Info{}, err
	}
	d := &image{gen: g, file: f, container: container}
	var info driver.Info
	if outer.Missing {
		info, err = anticipate(g)
	} else {
		d.served, info, err = f.serve(g)
	}
	if err != nil {
		return nil, driver.Info{}, container.Close(err)
	}
	info.ID, info.Writer = outer.ID, outer.Writer
	if g.Side.Source { // a destination's time moves when its helper ends, after the last flush
		info.Stamp = outer.Stamp
	}
	return d, info, nil
}

// serve starts the helper.
func (f *File) serve(g *driver.Generation) (driver.Driver, driver.Info, error) {
	if f.Format == gzip {
		packed, err := os.Open(f.Path)
		if err != nil {
			return nil, driver.Info{}, driver.Markf(driver.ErrUnusable, "cannot open %s: %w", g.Side.Name, driver.Reason(err))
		}
		defer func() { _ = packed.Close() }()
		return unpack(g, packed)
	}
	path := f.Path
	if strings.HasPrefix(path, "/dev/") || strings.HasPrefix(path, "/proc/") {
		// The likes of /dev/stdin would mean the helper's own descriptors.
		if target, err := filepath.EvalSymlinks(path); err == nil {
			path = target
		}
	}
	argv := append(qemuNBD(g.Side), "--format="+string(f.Format), path)
	if f.Format == xz {
		argv = nbdkit(f.Format, "file", "file="+path)
	}
	served, info, err := subprocess.Open(g, f.Client, subprocess.Command{Argv: argv})
	if err != nil && !g.Side.Source && lockedPattern.MatchString(err.Error()) {
		err = driver.Markf(driver.ErrBusy, "another process is using %s: %v", g.Side.Name, err)
	}
	return served, info, err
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

// nbdkit is the command for a plugin, behind the filter that the format may need.
func nbdkit(f Format, plugin ...string) []string {
	argv := []string{"nbdkit", "--readonly"}
	if f == xz {
		argv = append(argv, "--filter="+string(f))
	}
	return append(argv, plugin...)
}
