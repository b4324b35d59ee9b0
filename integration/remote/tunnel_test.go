package remote

import (
	"os"
	"testing"
	"time"

	"nbdcpy/integration/internal/testbed"
)

func TestAnNBDServerIsReachedThroughATunnel(t *testing.T) {
	b := testbed.Parallel(t)
	s, src, dst := farHost(b), b.Mixed(3*MiB), b.Dense(3*MiB)
	b.Must(os.Remove(s.Home + "/bin/nbdcpy"))
	port := b.NbdkitTCP("127.0.0.1", testbed.FileArgs(dst)...).URI[len("nbd://127.0.0.1:"):]
	b.CopyAndCompare(src, dst, "nbd+ssh://far/?socket="+b.Source(src).Socket, "nbd+ssh://far:"+s.Port+"/?nbd-port="+port+"&compress=true")
	if logins := s.Logins(); logins != 2 || testbed.Exists(s.Home+"/.cache") {
		t.Errorf("%d logins for two tunnels, or something was installed", logins)
	}
	newJob(b)
	b.Run(testbed.Unreachable, "run", "nbd+ssh://far/?socket="+b.Path(".sock"), "null:").Says("open failed")
}

func TestTLSThroughATunnelChecksTheServer(t *testing.T) {
	b := testbed.Parallel(t)
	farHost(b)
	src, dst, keys := b.Mixed(2*MiB), b.Path(".img"), b.Certificates("disks.example", time.Now().AddDate(0, 0, 1))
	server := b.NbdkitTCP("127.0.0.1", "--tls=require", "--tls-certificates="+keys, "--tls-verify-peer", "-r", "file", src)
	uri := "nbds+ssh://far/?nbd-port=" + server.URI[len("nbd://127.0.0.1:"):] + "&tls-certificates="
	b.Run(testbed.Unreachable, "run", uri+keys, dst).Says("localhost")
	b.Run(testbed.Unreachable, "run", uri+b.Certificates("disks.example", time.Now().AddDate(0, 0, 1))+"&tls-hostname=disks.example", dst).Says("certificate")
	b.CopyAndCompare(src, dst, uri+keys+"&tls-hostname=disks.example", dst)
	b.Run(testbed.OK, "verify", "--compare")
}
