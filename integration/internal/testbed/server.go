package testbed

import (
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"syscall"
)

// Server is a real NBD server.
type Server struct {
	*Process
	URI string
	// Socket is the path at which it listens, unless it listens on TCP.
	Socket string

	pidFile string
	// prefix chooses the program and its address; args the rest.
	prefix, args []string
}

// UnixURI is the URI of the default export at a socket.
func UnixURI(socket string) string { return "nbd+unix:///?socket=" + socket }

// Nbdkit starts nbdkit on a Unix socket, with any plugin.
func (b *Bed) Nbdkit(args ...string) *Server {
	b.Helper()
	socket, pidFile := b.Path(".sock"), b.Path(".pid")
	return b.unixServer(socket, pidFile, b.nbdkitPrefix(pidFile, "-U", socket), args)
}

func (b *Bed) nbdkitPrefix(pidFile string, address ...string) []string {
	words := append([]string{"nbdkit", "-f", "-P", pidFile}, address...)
	if !b.Threaded {
		words = append(words, "-t", "1")
	}
	return words
}

// Export serves an image with nbdkit. Options and parameters go in args, in any
// order: "--filter=error", "error-rate=5%".
func (b *Bed) Export(image string, args ...string) *Server {
	b.Helper()
	return b.Nbdkit(FileArgs(image, args...)...)
}

// FileArgs are nbdkit's arguments for an image.
func FileArgs(image string, args ...string) []string {
	return append([]string{"file", "file=" + image}, args...)
}

// Source is Export, read-only.
func (b *Bed) Source(image string, args ...string) *Server {
	b.Helper()
	return b.Export(image, append([]string{"-r"}, args...)...)
}

// noSync spares the real disk: the page cache outlives a killed server anyway.
var noSync = []string{"--filter=fua", "fuamode=discard"}

// Volatile is an Export that loses every unflushed write when it is killed.
func (b *Bed) Volatile(image string, args ...string) *Server {
	b.Helper()
	return b.Export(image, slices.Concat(args, []string{"--filter=cache", "cache=writeback"}, noSync)...)
}

// QemuNBD serves an image in a format such as raw or qcow2. Without -t in args
// it admits one client, and exits after it.
func (b *Bed) QemuNBD(image, format string, args ...string) *Server {
	b.Helper()
	socket, pidFile := b.Path(".sock"), b.Path(".pid")
	prefix := []string{"qemu-nbd", "-k", socket, "--pid-file", pidFile}
	return b.unixServer(socket, pidFile, prefix, append([]string{"-f", format, image}, args...))
}

// NbdkitTCP starts nbdkit on a loopback address: 127.0.0.1 or ::1.
func (b *Bed) NbdkitTCP(host string, args ...string) *Server {
	b.Helper()
	port, pidFile := b.FreePort(host), b.Path(".pid")
	prefix := b.nbdkitPrefix(pidFile, "-i", host, "-p", port)
	return b.startServer(&Server{URI: "nbd://" + net.JoinHostPort(host, port), pidFile: pidFile, prefix: prefix, args: args})
}

// FreePort returns a TCP port on which nothing listens. It stays bound until the test
// ends, so the kernel gives it to no one else; a server with SO_REUSEADDR can still have it.
func (b *Bed) FreePort(host string) string {
	b.Helper()
	ip, err := netip.ParseAddr(host)
	b.Must(err)
	family, address := syscall.AF_INET6, syscall.Sockaddr(&syscall.SockaddrInet6{Addr: ip.As16()})
	if ip.Is4() {
		family, address = syscall.AF_INET, &syscall.SockaddrInet4{Addr: ip.As4()}
	}
	fd, err := syscall.Socket(family, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	b.Must(err)
	b.Cleanup(func() { b.Must(syscall.Close(fd)) })
	b.Must(syscall.Bind(fd, address))
	b.Must(syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1))
	address, err = syscall.Getsockname(fd)
	b.Must(err)
	if v4, ok := address.(*syscall.SockaddrInet4); ok {
		return strconv.Itoa(v4.Port)
	}
	return strconv.Itoa(address.(*syscall.SockaddrInet6).Port)
}

func (b *Bed) unixServer(socket, pidFile string, prefix, args []string) *Server {
	b.Helper()
	return b.startServer(&Server{URI: UnixURI(socket), Socket: socket, pidFile: pidFile, prefix: prefix, args: args})
}

func (b *Bed) startServer(s *Server) *Server {
	b.Helper()
	if !s.launch(b) {
		b.Fatalf("%s does not start: %s", s.prefix[0], s.Output())
	}
	return s
}

// Restart kills nbdkit or qemu-nbd if it still runs, and starts it at the same
// address. Any args replace those that it had.
func (s *Server) Restart(args ...string) {
	s.bed.Helper()
	s.Kill()
	if args != nil {
		s.args = args
	}
	if !s.launch(s.bed) {
		s.bed.Fatalf("%s does not start again: %s", s.prefix[0], s.Output())
	}
}

// launch waits for the pid file, which a server writes once it listens.
func (s *Server) launch(b *Bed) bool {
	b.Helper()
	b.Must(os.RemoveAll(s.pidFile))
	b.Must(os.RemoveAll(s.Socket))
	command := func() *exec.Cmd { return b.Command(s.prefix[0], slices.Concat(s.prefix[1:], s.args)...) }
	// Even with one thread, nbdkit 1.32 aborts if a link is cut while it sends a map.
	spare, mayAbort := command(), s.prefix[0] == "nbdkit" && !b.Threaded
	s.Process = b.supervise(command(), func(ended *os.ProcessState) *exec.Cmd {
		if !mayAbort || ended.Sys().(syscall.WaitStatus).Signal() != syscall.SIGABRT || os.RemoveAll(s.Socket) != nil {
			return nil
		}
		next := exec.Command(spare.Path, spare.Args[1:]...)
		next.Dir, next.Env, next.SysProcAttr = spare.Dir, spare.Env, spare.SysProcAttr
		return next
	})
	b.Until(s.prefix[0]+" to listen", func() bool { return Exists(s.pidFile) || !s.Running() })
	return Exists(s.pidFile)
}
