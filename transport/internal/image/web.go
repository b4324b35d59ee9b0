package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/export"
	"nbdcpy/transport/internal/image/layout"
	"nbdcpy/transport/internal/subprocess"
)

// Web is an image at an HTTP or HTTPS URL.
type Web struct {
	URL    string
	Format Format
	Disk   string // as in File
	// KeepAs names the download, if that is to outlast the process.
	KeepAs    string
	Client    *export.Client
	unwrapped unwrapped
	vetted    vetted
	latest    *origin // that of the last generation
	fleeting  int     // versions in a row that were gone by the second request
}

// Open is a driver.Opener.
func (w *Web) Open(g *driver.Generation) (driver.Driver, driver.Info, error) {
	if g.Side.Writable {
		return nil, driver.Info{}, driver.Markf(driver.ErrUnusable, "a URL can only be read")
	}
	if _, err := subprocess.Find("nbdkit", ""); err != nil && !w.Format.wrapped() {
		return nil, driver.Info{}, err
	}
	if err := w.Format.checkBitmap(g.Side); err != nil {
		return nil, driver.Info{}, err
	}
	for tries := 1; ; tries++ {
		file, err := w.pin(g)
		if err != nil {
			return nil, driver.Info{}, err
		}
		served, info, err := w.serve(g, file)
		if err == nil {
			info.Stamp = file.stamp()
			return &pinned{Driver: served, gen: g, file: file, unwrapped: &w.unwrapped, keptAs: w.KeepAs}, info, nil
		}
		if served != nil || file.gone.Err() == nil || tries == maxOpenings {
			return served, info, err
		}
	}
}

// maxOpenings is how many versions are tried of a file that changes while it is being opened.
const maxOpenings = 3

// pin opens the version that the last generation had, or else the present one, whose stamp then differs.
func (w *Web) pin(g *driver.Generation) (file *origin, err error) {
	switch last := w.latest; {
	case last == nil:
	case last.gave.Load():
		w.fleeting = 0
	case last.gone.Err() != nil:
		if w.fleeting, w.latest = w.fleeting+1, nil; w.fleeting >= maxOpenings {
			return nil, driver.Markf(driver.ErrUnusable, "the web server names another version of the file in each reply: download it first")
		}
	}
	if w.latest == nil {
		file, err = openExpected(g, w.URL, w.Client.Timeout)
	} else {
		file, err = w.latest.reopen(g, w.Client.Timeout)
	}
	if err != nil {
		return nil, driver.Mark(err, driver.ErrRejected)
	}
	w.latest = file
	return file, nil
}

// pinned ends its generation when the version is gone, so one stamp speaks for all that it has read.
type pinned struct {
	driver.Driver
	gen       *driver.Generation
	file      *origin
	unwrapped *unwrapped
	keptAs    string
}

func (d *pinned) Start(op driver.Op) {
	if !d.file.watched.Swap(true) {
		d.gen.Spawn(d.awaitEnd, func() { d.gen.End(classify(d.gen.Side, cmp.Or(context.Cause(d.file.gone), errChanged))) })
	}
	switch {
	case op.Kind == driver.Stat:
		d.gen.Report(driver.Completion{Tag: op.Tag, Stamp: new(d.file.stamp())})
	case op.Flags&driver.Spent != 0:
		d.gen.Side.Kept = func() {
			d.unwrapped.release()
			RemoveDownload(d.keptAs)
		}
		d.gen.Report(driver.Completion{Tag: op.Tag})
	default:
		d.Driver.Start(op)
	}
}

func (d *pinned) awaitEnd() {
	select {
	case <-d.file.gone.Done():
	case <-d.gen.Ctx.Done():
	}
}

func (w *Web) serve(g *driver.Generation, file *origin) (driver.Driver, driver.Info, error) {
	if w.Format.wrapped() || file.inOrder {
		return w.unwrap(g, file)
	}
	fetch := file.feeder()
	if w.Format == Raw {
		return subprocess.Open(g, w.Client, fetch)
	}
	found, err := w.vet(g, file)
	if err != nil {
		return nil, driver.Info{}, err
	}
	options := "driver=" + string(w.Format) + ",file.driver=nbd,file.server.type=unix,file.server.path=" + subprocess.FeederSocket
	if found.SizeInFooter {
		options += sizeInFooter
	}
	served, info, err := subprocess.Open(g, w.Client, subprocess.Command{Argv: append(qemuNBD(g.Side), "--image-opts", options), Feeder: &fetch})
	info.Unchecked = found.unchecked
	return served, info, err
}

// vet looks for flaws. Unlike a disk, a web server that has failed a read may well take it from qemu-nbd.
func (w *Web) vet(g *driver.Generation, file *origin) (findings, error) {
	if err := file.keepHead(g.Ctx); err != nil {
		return findings{}, driver.Mark(err, driver.ErrRejected)
	}
	if err := standsAlone(g.Side.Name, w.Format, originReader{g.Ctx, file}, file.size); err != nil {
		return findings{}, err
	}
	return w.vetted.once(g, w.Client.Timeout, fmt.Sprint(file.stamp()), file.size, func(ctx context.Context) (findings, error) {
		notes, err := layout.Check(ctx, string(w.Format), originReader{ctx, file}, file.size)
		found := findings{Notes: notes}
		switch refused := refusal(g.Side.Name, w.Format, err); {
		case err == nil, refused != nil:
			return found, refused
		case ctx.Err() == nil, w.Format == vhd: // whose size depends on it
			return found, driver.Mark(err, driver.ErrRejected)
		}
		found.unchecked = context.Cause(ctx).Error()
		return found, nil
	})
}

// standsAlone refuses an image that names other files. QEMU would look for them on
// this host, and so copy whatever a stranger's image asks for.
func standsAlone(name string, format Format, image io.ReaderAt, size int64) error {
	err := layout.Standalone(string(format), image, size)
	if _, needy := errors.AsType[layout.Dependence](err); needy {
		return driver.Markf(driver.ErrUnusable, "%s %w, and an image that is downloaded or unpacked may not use other files. "+
			"As a file of its own it may name any on this host, so put it beside its parts only if you trust its maker", name, err)
	} else if err != nil {
		return cmp.Or(refusal(name, format, err), driver.Mark(err, driver.ErrRejected))
	}
	return nil
}
