package transporttest

import (
	"bytes"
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

// OneThread keeps nbdkit 1.32 from aborting when a client leaves while several
// threads have replies for it.
const OneThread = "--threads=1"

// shortDir is for sockets, whose paths t.TempDir can make too long.
func shortDir(t *testing.T) string {
	dir := Must(os.MkdirTemp("", "t"))
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func Run(t *testing.T, argv ...string) string {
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
	said := new(bytes.Buffer)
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
		l := Must(net.ListenUnix("unix", &net.UnixAddr{Name: path}))
		l.SetUnlinkOnClose(false)
		return l, "nbd+unix:///?socket=" + path
	}
	l := Must(net.Listen("tcp", net.JoinHostPort(where, "0")))
	return l, "nbd://" + l.Addr().String()
}

// Activate starts a server on a socket that already listens, and returns its URI.
func Activate(t *testing.T, where string, argv ...string) string {
	t.Helper()
	Must(exec.LookPath(argv[0]))
	l, uri := listen(t, where)
	socket := Must(l.(interface{ File() (*os.File, error) }).File())
	cmd := exec.Command("sh", append([]string{"-c", `LISTEN_FDS=1 LISTEN_PID=$$ exec "$@"`, "sh"}, argv...)...)
	cmd.ExtraFiles = []*os.File{socket}
	background(t, cmd)
	Check(socket.Close())
	Check(l.Close())
	return uri
}

// NBDServer serves its first connection and no other.
func NBDServer(t *testing.T, path string) string {
	dir := shortDir(t)
	config := fmt.Sprintf("[generic]\nunixsock = %s/s\n[disk]\nexportname = %s\nflush = true\n", dir, path)
	Check(os.WriteFile(dir+"/config", []byte(config), 0o600))
	background(t, exec.Command("nbd-server", "-d", "-C", dir+"/config", "-p", dir+"/pid"))
	listening := regexp.MustCompile(` 00010000 .* ` + regexp.QuoteMeta(dir) + `/s\n`)
	Eventually(t, "nbd-server listens", func() bool {
		return listening.Match(Must(os.ReadFile("/proc/net/unix")))
	})
	return "nbd+unix:///disk?socket=" + dir + "/s"
}

// Certificates returns a folder with a new authority and its server for 127.0.0.1.
func Certificates(t *testing.T) string {
	dir := shortDir(t)
	save := func(name, kind string, der []byte) {
		Check(os.WriteFile(filepath.Join(dir, name), pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
	}
	ca := &x509.Certificate{
		SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: "authority"}, IsCA: true, BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageCertSign, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
	}
	server := &x509.Certificate{
		SerialNumber: big.NewInt(2), Subject: pkix.Name{CommonName: "server"}, IPAddresses: []net.IP{{127, 0, 0, 1}},
		NotBefore: ca.NotBefore, NotAfter: ca.NotAfter,
	}
	caKey, key := Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	save("ca-cert.pem", "CERTIFICATE", Must(x509.CreateCertificate(rand.Reader, ca, ca, caKey.Public(), caKey)))
	save("server-cert.pem", "CERTIFICATE", Must(x509.CreateCertificate(rand.Reader, server, ca, key.Public(), caKey)))
	save("server-key.pem", "PRIVATE KEY", Must(x509.MarshalPKCS8PrivateKey(key)))
	return dir
}

// TLSServer returns a URI that still lacks its certificates' folder, and that folder.
func TLSServer(t *testing.T, plugin ...string) (uri, dir string) {
	dir = Certificates(t)
	uri = Activate(t, "127.0.0.1", append([]string{"nbdkit", "--tls=require", "--tls-certificates=" + dir}, plugin...)...)
	return "nbds" + strings.TrimPrefix(uri, "nbd") + "?tls-certificates=", dir
}
