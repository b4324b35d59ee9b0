package subprocess

import (
	"regexp"
	"time"

	"nbdcpy/nbd"
	"nbdcpy/transport/internal/disk"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/export"
)

// What QEMU says of an image that another process has locked, and of a bitmap that it did not store.
var (
	lockedPattern       = regexp.MustCompile(`Failed to (get (shared )?"[\w ]+" lock|lock byte)`)
	inconsistentPattern = regexp.MustCompile(`Bitmap '.*' is inconsistent`)
)

// Open starts a server, and connects to it.
func Open(g *driver.Generation, client *export.Client, c Command) (driver.Driver, driver.Info, error) {
	_, opened, info, err := open(g, client, c)
	return opened, info, err
}

// OpenWithFiles also returns the files that hold the server's disk, which the caller must close.
// It is for a command whose images nobody has looked at. If it refuses them, the driver comes with the error.
func OpenWithFiles(g *driver.Generation, client *export.Client, c Command) (driver.Driver, driver.Info, []disk.File, error) {
	started := time.Now()
	p, opened, info, err := open(g, client, c)
	if err != nil {
		return nil, info, nil, err
	}
	files := openFiles(p.cmd.Process.Pid)
	if info.Unchecked, err = vetSnapshots(files, info.Size); err != nil {
		return opened, info, nil, driver.Markf(driver.ErrUnusable, "%s cannot be used: %w", g.Side.Name, err)
	}
	return opened, info, disks(files, c.Argv, g.Side, info.Size, started), nil
}

func open(g *driver.Generation, client *export.Client, c Command) (p *subprocess, opened driver.Driver, info driver.Info, err error) {
	if g.Loop.Spawns.Count(func() { p, err = start(c) }); err != nil {
		return nil, nil, info, blameFiles(g.Side, err)
	}
	if client.Connections == 0 && c.repeatsWork() {
		client.Connections = 1
	}
	p.side, client.Serial = g.Side, g.Side.Writable && c.losesOverlappingWrites()
	opened, info, err = client.Open(g, p, nbd.Options{})
	info.ID = "" // a private socket tells nothing of the disk behind it
	switch {
	case err == nil:
		g.Side.Served = servedFiles(p.cmd.Process.Pid, c.Argv, info.Size)
	case !g.Side.Source && lockedPattern.MatchString(err.Error()):
		err = driver.Markf(driver.ErrBusy, "another process is using %s: %v", g.Side.Name, err)
	case inconsistentPattern.MatchString(err.Error()):
		err = driver.Markf(driver.ErrUnusable, "%v; the bitmap has missed changes, so the way on is a sync without --bitmap", err)
	default:
		err = blameFiles(g.Side, err)
	}
	return p, opened, info, err
}
