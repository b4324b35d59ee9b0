package image

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/dustin/go-humanize"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/image/scratch"
	"nbdcpy/transport/internal/image/wrapper"
	"nbdcpy/transport/internal/subprocess"
)

const (
	// A download may take one part in roomShare of the folder's room, since the destination may need the rest.
	roomShare = 3
	// outageTimeouts is for how many timeouts a download waits for its server, before there is a job that could.
	outageTimeouts = 10
)

// untilComplete also holds for a command that ends before there is a job to forget.
const untilComplete = ", which is kept for another try until the copy is complete; delete that file if you give up"

// unwrap serves a file that is wrapped, or whose server has no ranges.
func (w *Web) unwrap(g *driver.Generation, file *origin) (driver.Driver, driver.Info, error) {
	w.unwrapped.begin(g.Side, file.stamp())
	u := &unwrapping{unwrapped: &w.unwrapped, gen: g, client: w.Client, disk: w.Disk}
	if g.Side.Unwrapping.KeepsDownload {
		u.keepAs = w.KeepAs
	}
	open := func(ctx context.Context, start, end int64) io.ReadCloser {
		var patience time.Duration
		if !u.opened.Load() {
			patience = outageTimeouts * w.Client.Timeout
		}
		return file.downloadPart(ctx, w.Client.Timeout, patience, start, end)
	}
	return u.open(piece{Source: wrapper.Source{Size: file.size, Seeks: !file.inOrder, Open: open}, origin: file}, w.Format)
}

// downloadPart is downloadFrom up to an end, unless that is negative. It waits out an outage that is shorter than patience.
func (o *origin) downloadPart(ctx context.Context, timeout, patience time.Duration, start, end int64) io.ReadCloser {
	d := o.downloadFrom(ctx, timeout, start)
	if d.patience = patience; end < 0 {
		return d
	}
	d.end = end
	return struct {
		io.Reader
		io.Closer
	}{io.LimitReader(d, end-start), d}
}

// feeder is the command by which qemu-nbd gets the file.
func (o *origin) feeder() subprocess.Command {
	return subprocess.Command{Argv: []string{"nbdkit", "--readonly", "curl", "url=http://localhost/", "unix-socket-path=" + subprocess.FeederSocket}, Gateway: o.relay}
}

// downloaded returns a compressed piece so that none of it is fetched twice, if there is room for that.
func (u *unwrapping) downloaded(p piece) wrapper.Source {
	if p.origin == nil || p.checked || p.Size <= 0 {
		return p.Source
	} else if u.download != nil {
		return u.download.Over(p.Source)
	}
	var version string
	if u.version != (driver.Stamp{}) {
		version = fmt.Sprint(p.origin.url, u.version, p.offset, p.Size)
	}
	side := u.gen.Side
	d, err := scratch.OpenDownload(u.keepAs, version)
	if err == nil && p.Size-d.Kept() > scratch.Room()/roomShare {
		d.Remove()
		d = nil
	}
	switch {
	case err != nil || d == nil:
		side.Tell("%s has no room to spare for the download, so parts of it may be fetched twice; TMPDIR chooses the folder", driver.Printable(scratch.Folder()))
		return p.Source
	case d.Path == "":
		side.Tell("downloading %s into %s", humanize.IBytes(uint64(p.Size)), driver.Printable(scratch.Folder()))
	case d.Kept() == 0:
		side.Tell("downloading %s into %s"+untilComplete, humanize.IBytes(uint64(p.Size)), driver.Printable(d.Path))
	default:
		side.Tell("%s of %s have been downloaded already, into %s"+untilComplete, humanize.IBytes(uint64(d.Kept())), humanize.IBytes(uint64(p.Size)), driver.Printable(d.Path))
	}
	u.download = d
	return d.Over(p.Source)
}

// RemoveDownload removes what a Web with this KeepAs has left.
func RemoveDownload(keptAs string) { scratch.RemoveDownload(keptAs) }
