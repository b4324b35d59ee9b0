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
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/image/layout"
)

// maxVetting bounds the search for flaws, as does a third of the time that the
// side has to open. An image in which none has been found by then is taken.
const maxVetting = 10 * time.Second

// vetted remembers an image that has passed, so that a reconnect need not look again.
type vetted struct {
	done  bool
	id    string
	size  int64
	notes layout.Notes
}

// once returns the notes of the file with this identity and size, from check if it is new.
func (v *vetted) once(g *driver.Generation, timeout time.Duration, id string, size int64, check func(context.Context) (layout.Notes, error)) (layout.Notes, error) {
	if v.done && v.id == id && v.size == size {
		return v.notes, nil
	}
	g.Accepted.Store(true)
	ctx, cancel := context.WithTimeout(g.Ctx, min(cmp.Or(timeout/3, maxVetting), maxVetting))
	defer cancel()
	notes, err := check(ctx)
	if err = cmp.Or(g.Ctx.Err(), err); err == nil {
		*v = vetted{true, id, size, notes}
	}
	return notes, err
}

// refusal explains a layout.Flaw, and is nil for any other error.
func refusal(name string, format Format, err error) error {
	if _, flawed := errors.AsType[layout.Flaw](err); !flawed {
		return nil
	}
	return driver.Markf(driver.ErrUnusable, "%s %w; to take it all the same, with zeroes for what is missing, write [ qemu-nbd -f %s FILE ]", name, err, format)
}

// vetFiles refuses an image that has a flaw, or rests on a file that has. Whatever
// cannot be opened or read is left to qemu-nbd, which reports it.
func vetFiles(ctx context.Context, g *driver.Generation, path string, format Format) (top layout.Notes, err error) {
	top, err = vetFile(ctx, path, format, 0)
	if err != nil {
		return top, refusal(g.Side.Name, format, err)
	}
	part := func(path string, partFormat Format, least int64) (layout.Notes, error) {
		notes, err := vetFile(ctx, path, partFormat, least)
		return notes, refusal(fmt.Sprintf("%s rests on %s, which", g.Side.Name, driver.Printable(path)), format, err)
	}
	seen := map[string]bool{}
	for notes, layer := top, format; notes.NamesOthers && !seen[path] && ctx.Err() == nil; {
		seen[path] = true
		d := describeFile(g, path, layer)
		for _, extent := range d.Specific.Data.Extents {
			switch extent.Format {
			case "SPARSE":
				_, err = part(extent.Path, vmdk, 0)
			case "FLAT", "VMFS":
				_, err = part(extent.Path, Raw, extent.Size)
			}
			if err != nil {
				return top, err
			}
		}
		// Anything else is a protocol of QEMU's, and may admit only one client.
		if path, layer = d.BackingPath, d.BackingFormat; !filepath.IsAbs(path) {
			break
		}
		if layer == "" { // QEMU guesses it
			layer = describeFile(g, path, "").Format
		}
		if notes, err = part(path, layer, 0); err != nil {
			return top, err
		}
	}
	return top, nil
}

// vetFile takes a file that must have at least so many bytes. Its only error is a layout.Flaw.
func vetFile(ctx context.Context, path string, format Format, least int64) (layout.Notes, error) {
	// An image can name anything, and to open a FIFO or a character device has effects.
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() && info.Mode().Type() != fs.ModeDevice {
		return layout.Notes{}, nil
	}
	file, err := os.Open(path)
	if err != nil {
		return layout.Notes{}, nil
	}
	defer func() { _ = file.Close() }()
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return layout.Notes{}, nil
	} else if size < least {
		return layout.Notes{}, layout.Short(size, uint64(least))
	}
	if format == vhd { // its size depends on the notes, and they take only a few reads
		ctx = context.WithoutCancel(ctx)
	}
	notes, err := layout.Check(ctx, string(format), file, size)
	// The tables of a file that is being written may be newer than its size.
	now, _ := file.Seek(0, io.SeekEnd)
	if _, flawed := errors.AsType[layout.Flaw](err); !flawed || now != size {
		return notes, nil
	}
	return notes, err
}
