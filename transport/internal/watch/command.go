package watch

import (
	"nbdcpy/transport/internal/disk"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/export"
	"nbdcpy/transport/internal/subprocess"
)

// Command returns the opener of "[ CMD ARGS ]", which goes by the files that the command has open.
func Command(client *export.Client, c subprocess.Command) driver.Opener {
	var locks disk.Locks
	return func(g *driver.Generation) (driver.Driver, driver.Info, error) {
		locks.Begin(g.Side)
		served, info, found, err := subprocess.OpenWithFiles(g, client, c)
		if err != nil || len(found) == 0 {
			return served, info, err
		}
		files := &Files{Gen: g, Locks: &locks}
		if err = files.Adopt(found...); err == nil {
			info.Stamp, err = files.disk.Load().Stamp(g.Ctx)
		}
		info.BitmapFlaw = BitmapFlaw(g, found[0].FD)
		return files.Watch(served, &info), info, err
	}
}
