//go:build newqemu

package endpoints

import (
	"net"
	"path/filepath"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/nbd"
)

func TestExtendedHeadersCarryRangesBeyond4GiBToAndFromARealServer(t *testing.T) {
	b := testbed.Parallel(t)
	script, err := filepath.Abs("../new-qemu.sh")
	b.Must(err)
	program := strings.TrimSpace(b.Tool("bash", script))
	src, dst := b.Path(".qcow2"), b.Path(".qcow2")
	for _, image := range []string{src, dst} {
		b.Tool("qemu-img", "create", "-f", "qcow2", image, "20G")
	}
	b.QemuIO("qcow2", src, "write -P 1 512 100k", "write -P 2 4194000k 1M", "write -P 3 19G 64k")
	b.QemuIO("qcow2", dst, "write -P 4 1M 64k", "write -P 5 9G 64k")
	serve := func(image string) string {
		socket, pidFile := b.Path(".sock"), b.Path(".pid")
		p := b.Launch(b.Command(program, "-t", "-e", "4", "-k", socket, "--pid-file", pidFile, "-f", "qcow2", image))
		p.Until("qemu-nbd to listen", func() bool { return testbed.Exists(pidFile) })
		conn, err := net.Dial("unix", socket)
		b.Must(err)
		_, export, err := nbd.Handshake(conn, nbd.Options{})
		b.Must(err)
		b.Must(conn.Close())
		if !export.Extended {
			b.Fatalf("%s does not agree to extended headers", program)
		}
		return testbed.UnixURI(socket)
	}
	b.Run(testbed.OK, "run", "--verify", serve(src), serve(dst))
	b.Tool("qemu-img", "compare", "-U", "-f", "qcow2", "-F", "qcow2", src, dst)
}
