package image

import (
	"context"
	"fmt"
	"io"
	"os"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/image/layout"
	"nbdcpy/transport/internal/subprocess"
)

// serveContainer has qemu-nbd read an image where it lies. The image must name no other file.
func (u *unwrapping) serveContainer(p piece, format Format) (driver.Driver, driver.Info, error) {
	g := u.gen
	var command subprocess.Command
	var place string
	// QEMU reads whole sectors, so it sees the padding behind a member of a tar archive, and so must the check.
	var seen io.ReaderAt
	reader, seenBytes := p.ReaderAt, p.Size
	if p.offset > 0 {
		seenBytes = (p.Size + sectorBytes - 1) &^ (sectorBytes - 1)
	}
	if p.local != nil { // by its descriptor, since it may have no name, or one that leads elsewhere by now
		place = fmt.Sprintf("file.file.driver=%s,file.file.filename=/proc/%d/fd/%d", fileDriver(p.local), os.Getpid(), p.local.Fd())
		seen = io.NewSectionReader(p.local, p.offset, seenBytes)
	} else {
		place, command.Feeder = "file.file.driver=nbd,file.file.server.type=unix,file.file.server.path="+subprocess.FeederSocket, new(p.origin.feeder())
		if p.origin.headAt = p.offset; p.checked {
			p.origin.checked = p.Cache(g.Ctx)
		}
		if err := p.origin.keepHead(g.Ctx); err != nil {
			return nil, driver.Info{}, err
		}
		seen = io.NewSectionReader(originReader{g.Ctx, p.origin}, p.offset, seenBytes)
		reader = func(ctx context.Context) io.ReaderAt {
			return io.NewSectionReader(originReader{ctx, p.origin}, p.offset, p.Size)
		}
	}
	if err := standsAlone(g.Side.Name, format, seen, seenBytes); err != nil {
		return nil, driver.Info{}, err
	}
	notes, err := u.checkLayout(format, reader, p.Size)
	if err != nil {
		return nil, driver.Info{}, err
	}
	options := fmt.Sprintf("driver=%s,file.driver=raw,file.offset=%d,%s", format, p.offset, place)
	if p.offset > 0 {
		options += fmt.Sprintf(",file.size=%d", seenBytes)
	}
	if notes.SizeInFooter {
		options += sizeInFooter
	}
	command.Argv = append(qemuNBD(g.Side), "--image-opts", options)
	return subprocess.Open(g, u.client, command)
}

func fileDriver(file *os.File) string {
	if info, err := file.Stat(); err == nil && !info.Mode().IsRegular() {
		return "host_device"
	}
	return "file"
}

// checkLayout has no limit of time but the generation's, like the unpacking before it.
func (u *unwrapping) checkLayout(format Format, reader func(context.Context) io.ReaderAt, size int64) (layout.Notes, error) {
	if u.notes != nil {
		return *u.notes, nil
	}
	notes, err := layout.Check(u.gen.Ctx, string(format), reader(u.gen.Ctx), size)
	if refusal(u.gen.Side.Name, format, err) != nil {
		return notes, driver.Markf(driver.ErrUnusable, "the image inside %s %w", u.gen.Side.Name, err)
	} else if err == nil {
		u.notes = &notes
	}
	return notes, err
}
