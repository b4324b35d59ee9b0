package nbd

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestRealClientsWorkWithTheServer(t *testing.T) {
	s := startServer(t, newDisk(16<<20), ServerConfig{Name: "disk"})
	uri := URI{Socket: s.socket, Export: "disk"}.String()
	wantOutput := func(words, name string, args ...string) {
		t.Helper()
		if out := strings.Join(strings.Fields(runTool(t, name, args...)), " "); !strings.Contains(out, words) {
			t.Fatalf("%s printed no %q: %s", name, words, out)
		}
	}
	wantOutput(`export="disk": export-size: 16777216`, "nbdinfo", "--list", uri)
	wantOutput("base:allocation", "nbdinfo", uri)

	data := noise(16 << 20)
	clear(data[3<<20 : 9<<20])
	dir := t.TempDir()
	source, back := writeFile(t, dir, "source", data), filepath.Join(dir, "back")
	runTool(t, "nbdcopy", "-C", "4", "-T", "4", "--flush", source, uri)
	wantOutput("3145728 6291456 3 hole,zero", "nbdinfo", "--map", uri)
	wantOutput("identical", "qemu-img", "compare", "-f", "raw", "-F", "raw", source, uri)

	runTool(t, "qemu-io", "-f", "raw", "-d", "unmap", "-c", "write -f -P 7 1001 3M", "-c", "write -z 10M 1M",
		"-c", "discard 12M 1M", "-c", "flush", "-c", "read -P 7 1001 3M", uri)
	copy(data[1001:], bytes.Repeat([]byte{7}, 3<<20))
	clear(data[10<<20 : 11<<20])
	clear(data[12<<20 : 13<<20])
	runTool(t, "nbdcopy", uri, back)
	if got, err := os.ReadFile(back); err != nil || !bytes.Equal(got, data) {
		t.Fatal("the copy differs", err)
	}

	wantOutput("err= 0", "fio", "--name=check", "--ioengine=nbd", "--uri="+uri, "--rw=randwrite", "--bsrange=4k-256k",
		"--iodepth=32", "--size=16M", "--verify=crc32c")
	if len(s.drops) > 0 {
		t.Fatal(<-s.drops)
	}
}

func TestRealClientsWorkWithTheServerOverTLS(t *testing.T) {
	p := newPKI(t)
	socket := tlsServers["own"](t, p.dir)
	runTool(t, "qemu-io", "--object", "tls-creds-x509,id=tls,endpoint=client,dir="+p.dir, "-c", "write -P 7 0 2M", "-c", "read -P 7 0 2M",
		"--image-opts", "driver=nbd,tls-creds=tls,tls-hostname=localhost,path="+socket)
	if out := runTool(t, "nbdcopy", URI{TLS: true, Socket: socket, Certificates: p.dir}.String(), "-"); out != strings.Repeat("\a", 2<<20) {
		t.Fatalf("nbdcopy printed %.200q", out)
	}
}

func TestServerThatRequiresTLSExportsNothingWithout(t *testing.T) {
	conn := dial(t, tlsServers["own"](t, newPKI(t).dir))
	say(t, conn, u32(3), ask(optGo, u32(0), u16(0)), ask(optExportName))
	var heard bytes.Buffer
	_, err := heard.ReadFrom(conn)
	if err != nil || !bytes.Equal(heard.Bytes(), wire(greeting, answer(optGo, repTLSRequired, "this server requires TLS"))) {
		t.Fatalf("%q, %v", heard.Bytes(), err)
	}
}
