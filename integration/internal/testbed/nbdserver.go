package testbed

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
)

// keeper runs nbd-server, which makes itself a daemon, and ends it once its own
// input closes: at the end of the test, however that comes.
const keeper = `nbd-server -C "$1" -p "$2" || exit; read -r _; kill "$(cat "$2")"`

// NBDServer serves an image with nbd-server. Settings are lines of its
// configuration, such as "flush = true".
func (b *Bed) NBDServer(image string, settings ...string) *Server {
	b.Helper()
	s, config := b.configureNBDServer(image, settings)
	cmd := b.Command("sh", "-c", keeper, "sh", config, s.pidFile)
	cmd.SysProcAttr.Pdeathsig = 0
	leash, err := cmd.StdinPipe()
	b.Must(err)
	s.Process = b.Launch(cmd)
	b.Cleanup(func() {
		_ = leash.Close()
		s.Wait()
	})
	s.Until("nbd-server to listen", func() bool {
		pid, err := os.ReadFile(s.pidFile)
		return err == nil && listening(s.Socket) && asleep(strings.TrimSpace(string(pid)))
	})
	return s
}

// SerialNBDServer is an nbd-server that does not fork. It offers multi-conn,
// yet leaves a second connection waiting, and exits after its first.
func (b *Bed) SerialNBDServer(image string, settings ...string) *Server {
	b.Helper()
	s, config := b.configureNBDServer(image, settings)
	s.Process = b.Launch(b.Command("nbd-server", "-d", "-C", config))
	s.Until("nbd-server to listen", func() bool { return listening(s.Socket) && asleep(strconv.Itoa(s.PID())) })
	return s
}

func (b *Bed) configureNBDServer(image string, settings []string) (s *Server, config string) {
	socket := b.Path(".sock")
	text := fmt.Sprintf("[generic]\nunixsock = %s\nallowlist = true\n[disk]\nexportname = %s\n%s\n",
		socket, image, strings.Join(settings, "\n"))
	return &Server{URI: "nbd+unix:///disk?socket=" + socket, Socket: socket, pidFile: b.Path(".pid")}, b.File(".conf", text)
}

// asleep tells when nbd-server is ready: it listens first, and then may compute
// for seconds before it accepts anyone.
func asleep(pid string) bool {
	stat, err := os.ReadFile("/proc/" + pid + "/stat")
	return err == nil && strings.Contains(string(stat), "(nbd-server) S ")
}

// listening asks the kernel, because a connection might count as the one client.
func listening(socket string) bool {
	table, err := os.ReadFile("/proc/net/unix")
	return err == nil && regexp.MustCompile(`(?m) 00010000 .* `+regexp.QuoteMeta(socket)+`$`).Match(table)
}
