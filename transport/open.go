package transport

import (
	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/export"
	"nbdcpy/transport/internal/file"
	"nbdcpy/transport/internal/image"
	"nbdcpy/transport/internal/null"
	"nbdcpy/transport/internal/osfile"
	"nbdcpy/transport/internal/stream"
	"nbdcpy/transport/internal/subprocess"
	"nbdcpy/transport/internal/watch"
)

// opener chooses the driver for an endpoint. Nothing else knows the kinds, but remoteFor.
// A command gets our standard input if that is spare.
func opener(e Endpoint, config Config, spareStdin bool) driver.Opener {
	client := &export.Client{Connections: config.Connections, Timeout: config.ConnectTimeout, Congestion: config.Congestion, Relayed: e.form == formWeb}
	asFile, asStream := &file.Endpoint{Path: e.Path()}, &stream.Endpoint{Path: e.Path()}
	place, disk := e.member()
	asWeb := &image.Web{URL: place, Format: e.format, Disk: disk, KeepAs: e.Address().downloadName(), Client: client}
	asImage := &image.File{Path: e.Path(), Format: e.format, Disk: disk, Client: client}
	asURI := func(g *driver.Generation) (driver.Driver, driver.Info, error) { return client.OpenURI(g, e.uri) }
	switch e.form {
	case formURI:
		return watch.Address(export.Address(e.uri), asURI)
	case formCommand:
		return watch.Command(client, subprocess.Command{Argv: e.words[1 : len(e.words)-1], Dir: config.Dir, Stdin: spareStdin})
	}
	// What a path leads to is looked at on each Connect, and not before.
	return func(g *driver.Generation) (driver.Driver, driver.Info, error) {
		switch {
		case e.form == formWeb:
			return asWeb.Open(g)
		case e.format != image.Raw:
			return asImage.Open(g)
		case e.form == formNone:
			return nil, driver.Info{}, driver.Markf(ErrUnusable, "no endpoint was given")
		case e.form == formVM:
			return nil, driver.Info{}, driver.Markf(ErrUnusable, "%s is a VM, which can only be the source of a whole job", e)
		case g.Side.Bitmap != "":
			return nil, driver.Info{}, driver.Markf(ErrUnusable, "%s has no dirty bitmaps: only an NBD server can offer one", e)
		case e.form == formNull, e.IsNull() && !g.Side.Source:
			return null.Open(g)
		case e.IsStream(), e.IsNull():
			return asStream.Open(g)
		}
		return asFile.Open(g)
	}
}

// usesStdin reports whether a copy's data passes through standard input.
func usesStdin(ends [2]Endpoint) bool {
	return ends[Source].form == formStandard || osfile.IsInherited(ends[Source].Path(), unix.Stdin) || osfile.IsInherited(ends[Destination].Path(), unix.Stdin)
}
