package file

import (
	"errors"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

const (
	// bootTime is how long after its start a host may still be mounting volumes.
	bootTime      = 5 * time.Minute
	awaitInterval = 100 * time.Millisecond
)

// Await gives a disk that a job has had some time to appear at path, since a host
// that has restarted may take logins before it has mounted its volumes. It creates nothing.
func Await(g *driver.Generation, path string, patience time.Duration) {
	if isThere(path) {
		return
	}
	g.Side.Tell("%s is not there; waiting up to %v for its volume to be mounted", driver.Printable(path), patience)
	ended, deadline := g.Ctx.Done(), time.Now().Add(patience)
	for waiting := true; waiting; {
		waiting = !osfile.ClosedWithin(ended, awaitInterval) && !isThere(path) && time.Now().Before(deadline)
	}
}

// isThere counts any error as absence, because a bare mount point may be closed to all.
func isThere(path string) bool { return unix.Stat(path, new(unix.Stat_t)) == nil }

// MayBeUnmounted reports whether anything suggests that path is absent only for lack of its volume:
// the host has just started, or the last folder on the way there is empty.
func MayBeUnmounted(path string) bool {
	var system unix.Sysinfo_t
	if unix.Sysinfo(&system) == nil && time.Duration(system.Uptime)*time.Second < bootTime {
		return true
	}
	fd, ok := nearestFolder(path)
	if !ok {
		return false
	}
	defer osfile.CloseQuietly(fd)
	folder, err := os.Open(osfile.DescriptorPath(fd))
	if err != nil {
		return false
	}
	defer func() { _ = folder.Close() }()
	_, err = folder.Readdirnames(1)
	return errors.Is(err, io.EOF)
}
