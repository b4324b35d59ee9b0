package transport

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"math/big"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"
)

// shortDir is for sockets, whose paths t.TempDir can make too long.
func shortDir(t *testing.T) string {
	dir := must(os.MkdirTemp("", "t"))
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func run(t *testing.T, argv ...string) string {
	t.Helper()
	out, err := exec.Command(argv[0], argv[1:]...).CombinedOutput()
	if err != nil {
		t.Fatalf("%q: %v: %s", argv, err, out)
	}
	return strings.TrimSpace(string(out))
}

func background(t *testing.T, cmd *exec.Cmd) {
	t.Helper()
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	said := new(tail)
	cmd.Stderr = said
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		if _ = cmd.Wait(); t.Failed() {
			t.Logf("%q said: %s", cmd.Args, said)
		}
	})
}

// listen returns a listener on "unix" or a loopback address, and its URI.
func listen(t *testing.T, where string) (net.Listener, string) {
	if where == "unix" {
		path := filepath.Join(shortDir(t), "s")
		l := must(net.ListenUnix("unix", &net.UnixAddr{Name: path}))
		l.SetUnlinkOnClose(false)
		return l, "nbd+unix:///?socket=" + path
	}
	l := must(net.Listen("tcp", net.JoinHostPort(where, "0")))
	return l, "nbd://" + l.Addr().String()
}

// activate starts a server on a socket that already listens, and returns its URI.
func activate(t *testing.T, where string, argv ...string) string {
	t.Helper()
	must(exec.LookPath(argv[0]))
	l, uri := listen(t, where)
	socket := must(l.(interface{ File() (*os.File, error) }).File())
	cmd := exec.Command("sh", append([]string{"-c", `LISTEN_FDS=1 LISTEN_PID=$$ exec "$@"`, "sh"}, argv...)...)
	cmd.ExtraFiles = []*os.File{socket}
	background(t, cmd)
	check(socket.Close())
	check(l.Close())
	return uri
}

// nbdServer serves its first connection and no other.
func nbdServer(t *testing.T, path string) string {
	dir := shortDir(t)
	config := fmt.Sprintf("[generic]\nunixsock = %s/s\n[disk]\nexportname = %s\nflush = true\n", dir, path)
	check(os.WriteFile(dir+"/config", []byte(config), 0o600))
	background(t, exec.Command("nbd-server", "-d", "-C", dir+"/config", "-p", dir+"/pid"))
	listening := regexp.MustCompile(` 00010000 .* ` + regexp.QuoteMeta(dir) + `/s\n`)
	eventually(t, "nbd-server listens", func() bool {
		return listening.Match(must(os.ReadFile("/proc/net/unix")))
	})
	return "nbd+unix:///disk?socket=" + dir + "/s"
}

// certificates returns a folder with a new authority and its server for 127.0.0.1.
func certificates(t *testing.T) string {
	dir := shortDir(t)
	save := func(name, kind string, der []byte) {
		check(os.WriteFile(filepath.Join(dir, name), pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
	}
	ca := &x509.Certificate{
		SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: "authority"}, IsCA: true, BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageCertSign, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
	}
	server := &x509.Certificate{
		SerialNumber: big.NewInt(2), Subject: pkix.Name{CommonName: "server"}, IPAddresses: []net.IP{{127, 0, 0, 1}},
		NotBefore: ca.NotBefore, NotAfter: ca.NotAfter,
	}
	caKey, key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	save("ca-cert.pem", "CERTIFICATE", must(x509.CreateCertificate(rand.Reader, ca, ca, caKey.Public(), caKey)))
	save("server-cert.pem", "CERTIFICATE", must(x509.CreateCertificate(rand.Reader, server, ca, key.Public(), caKey)))
	save("server-key.pem", "PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(key)))
	return dir
}

// tlsServer returns a URI that still lacks its certificates' folder, and that folder.
func tlsServer(t *testing.T, plugin ...string) (uri, dir string) {
	dir = certificates(t)
	uri = activate(t, "127.0.0.1", append([]string{"nbdkit", "--tls=require", "--tls-certificates=" + dir}, plugin...)...)
	return "nbds" + strings.TrimPrefix(uri, "nbd") + "?tls-certificates=", dir
}

func needRoot(t *testing.T) {
	if os.Geteuid() != 0 && os.Getenv("CI") == "" {
		t.Skip("loop devices and mounts need root")
	}
}

func loopDevice(t *testing.T, path string, flags ...string) string {
	needRoot(t)
	device := run(t, append([]string{"losetup", "--find", "--show", path}, flags...)...)
	t.Cleanup(func() { run(t, "losetup", "--detach", device) })
	return device
}

// mounted makes a filesystem with the given mkfs command, and mounts it.
func mounted(t *testing.T, mkfs ...string) (dir, device string) {
	needRoot(t)
	image := fileWith(t, nil)
	check(os.Truncate(image, 320*mib))
	run(t, append(mkfs, image)...)
	dir, device = t.TempDir(), loopDevice(t, image)
	run(t, "mount", device, dir)
	// A child that is between fork and exec may hold a file there for a moment.
	t.Cleanup(func() { run(t, "umount", "--lazy", dir) })
	return dir, device
}

// sshfs mounts a folder through a local sftp-server, and returns the mount point.
func sshfs(t *testing.T, far string) string {
	needRoot(t)
	dir, ssh := t.TempDir(), t.TempDir()+"/ssh"
	check(os.WriteFile(ssh, []byte("exec /usr/lib/openssh/sftp-server\n"), 0o600))
	background(t, exec.Command("sshfs", "-f", "-o", "ssh_command=sh "+ssh, "local:"+far, dir))
	eventually(t, "sshfs mounts", func() bool { return exec.Command("mountpoint", "-q", dir).Run() == nil })
	t.Cleanup(func() { run(t, "umount", "--lazy", dir) })
	return dir
}
