package wan

import (
	"net"
	"strconv"

	"nbdcpy/integration/internal/testbed"
)

const firstPort = 10809

// Server is nbdkit on the far host.
type Server struct {
	*testbed.Process
	// URI is for commands on the Link's hosts only.
	URI string
}

// Nbdkit starts nbdkit on the far host, with any plugin. It has one thread for each
// connection, because version 1.32 otherwise aborts when a connection is cut.
func (l *Link) Nbdkit(args ...string) Server {
	b := l.Far
	b.Helper()
	l.mu.Lock()
	port := strconv.Itoa(firstPort + l.servers)
	l.servers++
	l.mu.Unlock()
	pidFile := b.Path(".pid")
	p := b.Launch(b.Command("nbdkit", append([]string{"-f", "-t", "1", "-P", pidFile, "-i", FarAddress, "-p", port}, args...)...))
	p.Until("nbdkit listens", func() bool { return testbed.Exists(pidFile) })
	return Server{p, "nbd://" + net.JoinHostPort(FarAddress, port)}
}

// Export serves an image from the far host. Args are as for [testbed.Bed.Export].
func (l *Link) Export(image string, args ...string) Server {
	l.Far.Helper()
	return l.Nbdkit(testbed.FileArgs(image, args...)...)
}

// Source is Export, read-only.
func (l *Link) Source(image string, args ...string) Server {
	l.Far.Helper()
	return l.Export(image, append([]string{"-r"}, args...)...)
}
