package image

import (
	"context"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/export"
	"nbdcpy/transport/internal/image/layout"
	"nbdcpy/transport/internal/subprocess"
)

// Web is an image at an HTTP or HTTPS URL.
type Web struct {
	URL    string
	Format Format
	Client *export.Client
	vetted vetted
}

// Open is a driver.Opener.
func (w *Web) Open(g *driver.Generation) (driver.Driver, driver.Info, error) {
	if g.Side.Writable {
		return nil, driver.Info{}, driver.Markf(driver.ErrUnusable, "a URL can only be read")
	}
	if _, err := subprocess.Find("nbdkit", ""); err != nil && w.Format != gzip {
		return nil, driver.Info{}, err
	}
	if err := w.Format.checkBitmap(g.Side); err != nil {
		return nil, driver.Info{}, err
	}
	file, err := openOrigin(g, w.URL, w.Client.Timeout)
	if err != nil {
		return nil, driver.Info{}, driver.Mark(err, driver.ErrRejected)
	}
	served, info, err := w.serve(g, file)
	// With a stamp, resume looks at a complete job's source, which it cannot if the URL is not kept.
	if err != nil || file.first == 0 || subprocess.HasSecret([]string{w.URL}) {
		return served, info, err
	}
	info.Stamp = file.stamp(file.first)
	return &stamped{served, g, file}, info, nil
}

// stamped lets a change to the file be noticed as a local one's is.
type stamped struct {
	driver.Driver
	gen  *driver.Generation
	file *origin
}

func (d *stamped) Start(op driver.Op) {
	if op.Kind == driver.Stat { // the latest time speaks for every reply so far
		d.gen.Report(driver.Completion{Tag: op.Tag, Stamp: new(d.file.stamp(d.file.latest.Load()))})
	} else {
		d.Driver.Start(op)
	}
}

func (o *origin) stamp(modified int64) driver.Stamp {
	return driver.Stamp{ID: "web", Size: o.size, Modified: modified}
}

func (w *Web) serve(g *driver.Generation, file *origin) (driver.Driver, driver.Info, error) {
	if w.Format == gzip {
		packed := file.download(g.Ctx, w.Client.Timeout)
		defer func() { _ = packed.Close() }()
		return unpack(g, packed)
	}
	fetch := subprocess.Command{Argv: nbdkit(w.Format, "curl", "url=http://localhost/", "unix-socket-path="+subprocess.FeederSocket), Gateway: file.relay}
	if w.Format == Raw || w.Format == xz {
		return subprocess.Open(g, w.Client, fetch)
	}
	notes, err := w.vet(g, file)
	if err != nil {
		return nil, driver.Info{}, err
	}
	options := "driver=" + string(w.Format) + ",file.driver=nbd,file.server.type=unix,file.server.path=" + subprocess.FeederSocket
	if err := standsAlone(g, &fetch, options); err != nil {
		return nil, driver.Info{}, err
	}
	if notes.SizeInFooter {
		options += sizeInFooter
	}
	if w.Format == qcow2 || w.Format == vmdk {
		options += ",backing=" // whatever the web server sends the second time
	}
	return subprocess.Open(g, w.Client, subprocess.Command{Argv: append(qemuNBD(g.Side), "--image-opts", options), Feeder: &fetch})
}

// vet looks for flaws. Unlike a disk, a web server that has failed a read may well take it from qemu-nbd.
func (w *Web) vet(g *driver.Generation, file *origin) (layout.Notes, error) {
	return w.vetted.once(g, w.Client.Timeout, "", file.size, func(ctx context.Context) (layout.Notes, error) {
		notes, err := layout.Check(ctx, string(w.Format), originReader{ctx, file}, file.size)
		if refused := refusal(g.Side.Name, w.Format, err); refused != nil {
			return notes, refused
		} else if err != nil && (ctx.Err() == nil || w.Format == vhd) { // whose size depends on it
			return notes, driver.Mark(err, driver.ErrRejected)
		}
		return notes, nil
	})
}

// standsAlone refuses an image that names other files. QEMU would look for them on
// this host, and so copy whatever a stranger's image asks for.
func standsAlone(g *driver.Generation, fetch *subprocess.Command, options string) error {
	image, err := describe(g, fetch, "--image-opts", options)
	if err != nil {
		return err
	}
	data := image.Specific.Data
	if oneFile := data.CreateType == "" || data.CreateType == "monolithicSparse" || data.CreateType == "streamOptimized"; !oneFile || image.Backing != "" || data.DataFile != "" {
		return driver.Markf(driver.ErrUnusable, "%s needs other files, such as a backing file: download them all, and copy from there", g.Side.Name)
	}
	return nil
}
