package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/image/layout"
	"nbdcpy/transport/internal/subprocess"
)

const (
	// maxOthers bounds the files of one image. A VMDK of 8 TiB may have this many extents.
	maxOthers = 4096
	// maxNamed of them are named to the user.
	maxNamed = 8
)

// chain walks from a local image down through its backing files.
type chain struct {
	findings
	ctx    context.Context // of the search for flaws; the files are listed even after its end
	gen    *driver.Generation
	format Format // of the top
}

// layer is what one file has shown.
type layer struct {
	layout.Notes
	namesOthers bool
	link        *layout.VMDKLink
}

// vetFiles refuses an image that has a flaw, or rests on a file that has, or is absent. Whatever
// else cannot be opened is left to qemu-nbd, which reports it.
func vetFiles(ctx context.Context, g *driver.Generation, path string, format Format) (findings, error) {
	c := &chain{ctx: ctx, gen: g, format: format}
	check := layout.Check
	if g.Side.Writable {
		check = layout.CheckWritable
	}
	top, err := c.vetFile(check, path, format, 0)
	switch c.Notes = top.Notes; {
	case err == nil:
		err = c.descend(top, path, format)
	case g.Side.Writable:
		err = driver.Markf(driver.ErrUnusable, "%s %w; writing to it could give a wrong disk, so remove it or name another", g.Side.Name, err)
	default:
		err = refusal(g.Side.Name, format, err)
	}
	return c.findings, err
}

func (c *chain) descend(child layer, path string, format Format) error {
	for seen := []fs.FileInfo(nil); child.namesOthers; {
		// QEMU would open such a chain until it runs out of memory or descriptors.
		info, _ := os.Stat(path) // nil is the same as no file
		if slices.ContainsFunc(seen, func(above fs.FileInfo) bool { return os.SameFile(above, info) }) {
			return driver.Markf(driver.ErrUnusable, "%s cannot be used: %s rests on itself", c.gen.Side.Name, driver.Printable(path))
		}
		seen = append(seen, info)
		d, err := describe(c.gen, path, format)
		if err != nil {
			c.unchecked = fmt.Sprintf("its files cannot be listed: %v", err)
			return nil
		}
		if err := c.addContents(path, &d); err != nil {
			return err
		}
		if len(seen) == 1 {
			c.own = len(c.others)
		}
		if d.BackingPath == "" {
			return nil
		}
		snapshot := path
		// Anything else is a protocol of QEMU's, which may admit only one client and hold a secret.
		if path, format = strings.TrimPrefix(d.BackingPath, "file:"), d.BackingFormat; !filepath.IsAbs(path) {
			c.unchecked = "it rests on something that is not a plain file, and a change to that is not noticed"
			return nil
		}
		if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) { // if it came before the helper, it would go unchecked
			return subprocess.Misses(c.gen.Side, fmt.Errorf("%s rests on %s: %w", c.gen.Side.Name, driver.Printable(path), driver.Reason(err)))
		}
		if format == "" { // QEMU guesses it
			guess, _ := describe(c.gen, path, "") // or else qemu-nbd fails too
			format = guess.Format
		}
		parent, err := c.add(path, format, 0)
		if err != nil {
			return err
		}
		if child.link != nil && parent.link != nil {
			if err := child.link.Misfit(driver.Printable(snapshot), parent.link, driver.Printable(path)); err != nil {
				return driver.Markf(driver.ErrUnusable, "%s cannot be used: %w", c.gen.Side.Name, err)
			}
		}
		child = parent
	}
	return nil
}

// addContents takes the files that hold a layer's own data.
func (c *chain) addContents(path string, d *description) (err error) {
	if name := d.Specific.Data.DataFile; name != "" {
		name, _ = filepath.Abs(name) // QEMU goes by its working folder, which is ours
		_, err = c.add(name, Raw, 0)
	}
	for _, extent := range d.Specific.Data.Extents {
		switch {
		case err != nil, extent.Path == path:
		case extent.Format == "SPARSE":
			_, err = c.add(extent.Path, vmdk, 0)
		case extent.Format == "FLAT", extent.Format == "VMFS":
			_, err = c.add(extent.Path, Raw, extent.Size)
		default:
			_, err = c.add(extent.Path, Raw, 0)
		}
	}
	return err
}

// add lists and vets a file beneath the top.
func (c *chain) add(path string, format Format, least int64) (layer, error) {
	if !slices.Contains(c.others, path) {
		c.others = append(c.others, path)
	}
	if len(c.others) > maxOthers {
		return layer{}, driver.Markf(driver.ErrUnusable, "%s rests on more than %d files", c.gen.Side.Name, maxOthers)
	}
	found, err := c.vetFile(layout.Check, path, format, least)
	return found, refusal(fmt.Sprintf("%s rests on %s, which", c.gen.Side.Name, driver.Printable(path)), c.format, err)
}

type checker func(context.Context, string, io.ReaderAt, int64) (layout.Notes, error)

// vetFile takes a file that must have at least so many bytes. Its only error is a layout.Flaw.
func (c *chain) vetFile(check checker, path string, format Format, least int64) (found layer, err error) {
	// An image can name anything, and to open a FIFO or a character device has effects.
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() && info.Mode().Type() != fs.ModeDevice {
		return found, nil
	}
	file, err := os.Open(path)
	if err != nil {
		return found, nil
	}
	defer func() { _ = file.Close() }()
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return found, nil
	} else if size < least {
		return found, layout.Short(size, uint64(least))
	}
	ctx := c.ctx
	switch format {
	case vhd: // its size depends on the notes, and they take only a few reads
		ctx = context.WithoutCancel(ctx)
	case vmdk:
		found.link = layout.ReadVMDKLink(file, size)
	}
	found.namesOthers = layout.Standalone(string(format), file, size) != nil
	found.Notes, err = check(ctx, string(format), file, size)
	_, flawed := errors.AsType[layout.Flaw](err)
	switch now, _ := file.Seek(0, io.SeekEnd); {
	case err == nil, flawed && now == size:
		return found, err
	case flawed: // its tables may be newer than its size
		c.unchecked = driver.Printable(path) + " is being written"
	default:
		c.unchecked = cmp.Or(context.Cause(ctx), fmt.Errorf("cannot read %s: %w", driver.Printable(path), driver.Reason(err))).Error()
	}
	return found, nil
}

// otherFiles is Info.OtherFiles.
func (f *findings) otherFiles() string {
	names := driver.Printable(strings.Join(f.others[:min(len(f.others), maxNamed)], ", "))
	if more := len(f.others) - maxNamed; more > 0 {
		return fmt.Sprintf("%s and %d more", names, more)
	}
	return names
}

// stamped returns the files that a side's stamp must cover. A copy does not write to backing files.
func (f *findings) stamped(side *driver.Side) []string {
	if side.Source {
		return f.others
	}
	return f.others[:f.own]
}
