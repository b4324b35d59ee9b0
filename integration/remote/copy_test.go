package remote

import (
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestADiskGoesThereAndBackAndNothingIsLeftRunning(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		s, src, back := farHost(b), b.Mixed(6*MiB+77), b.Dense(9*MiB)
		b.CopyAndCompare(src, s.Home+"/there.img", src, "far:~/there.img")
		newJob(b)
		b.CopyAndCompare(src, back, "--verify", "ssh://far"+s.Home+"/there.img", back)
		awaitNoFarEnd(b, s)
	})
}

func TestBothDisksMayBeFarButNotTheSame(t *testing.T) {
	b := testbed.Parallel(t)
	farHost(b)
	src, dst, link := b.Sparse(64*MiB, 2), b.Path(".img"), b.Path(".img")
	b.CopyAndCompare(src, dst, "--direct", "never", "far:"+src, "far:"+dst)
	if allocated := b.Allocated(dst); allocated > 3*MiB {
		t.Errorf("the copy has %d bytes allocated", allocated)
	}
	newJob(b)
	defer b.Watch(src)()
	b.Must(os.Symlink(src, link))
	b.Run(testbed.Refused, "run", src, "far:"+link).Says("the same disk")
}

func TestAFarDeviceIsCopiedWhole(t *testing.T) {
	b := testbed.Parallel(t)
	farHost(b)
	src, dst := b.Dense(2*MiB), b.Dense(2*MiB)
	from, to := b.Loop(src), b.Loop(dst)
	b.CopyAndCompare(src, dst, "far:"+from, "far:"+to)
}

func TestAFarDevicesSectorsAreHeldAgainstThePartitionTable(t *testing.T) {
	b := testbed.Parallel(t)
	farHost(b)
	src, device := b.Blank(MiB), b.Loop(b.Blank(MiB), "--sector-size=4096")
	b.Poke(src, 512, []byte("EFI PART"))
	b.Run(testbed.OK, "run", src, "far:"+device).Says("warning: .*GPT.* 512 bytes.* 4096")
}

func TestAnyEndpointOpensOnTheFarHost(t *testing.T) {
	b := testbed.Parallel(t)
	s, src, back := farHost(b), b.Mixed(3*MiB), b.Path(".img")
	b.Tool("qemu-img", "create", "-f", "qcow2", s.Home+"/disk.qcow2", "3M")
	b.Run(testbed.OK, "run", "--destination-host", "far", src, "[ qemu-nbd -f qcow2 disk.qcow2 ]")
	b.Run(testbed.OK, "verify")
	newJob(b)
	server := b.QemuNBD(s.Home+"/disk.qcow2", "qcow2", "-r")
	b.CopyAndCompare(src, back, "--source-host", "far", server.URI, back)
}

func TestAFarPipeIsReadInOrder(t *testing.T) {
	b := testbed.Parallel(t)
	farHost(b)
	src, dst, fifo := b.Dense(3*MiB+5), b.Path(".img"), b.Path(".fifo")
	b.Tool("mkfifo", fifo)
	b.Shell(`cat "$1" >"$2"`, src, fifo)
	b.CopyAndCompare(src, dst, "far:"+fifo, dst)
}

func TestDataIsCompressedUnlessForbidden(t *testing.T) {
	b := testbed.Parallel(t)
	farHost(b)
	src, dst := text(b, 2*MiB), b.Path(".img")
	for _, c := range []struct {
		args        []string
		least, most int64
	}{
		{[]string{src, "far:" + dst}, MiB / 2, MiB},
		{[]string{"far:" + src, dst}, MiB / 2, MiB},
		{[]string{"--compress", "never", "far:" + src, dst}, 2 * MiB, 3 * MiB},
	} {
		newJob(b)
		b.Must(os.RemoveAll(dst))
		if n := wireBytes(b, b.CopyAndCompare(src, dst, append(c.args, "--json")...)); n < c.least || n > c.most {
			t.Errorf("%v moved %d bytes", c.args, n)
		}
	}
}

func TestStatusAndMetricsShowTheBytesOnTheWire(t *testing.T) {
	b := testbed.Parallel(t)
	farHost(b)
	address := listeners(b, slowly(b, "--metrics", "127.0.0.1:0", text(b, MiB), "far:"+b.Path(".img")).PID())[0]
	b.Run(testbed.OK, "status").Says("on the wire")
	response, err := (&http.Client{Transport: new(http.Transport), Timeout: testbed.Patience}).Get("http://" + address + "/metrics")
	b.Must(err)
	defer response.Body.Close()
	page, err := io.ReadAll(response.Body)
	if b.Must(err); !regexp.MustCompile(`nbdcpy_wire_bytes_total\{side="destination"\} [1-9]`).Match(page) {
		t.Errorf("the metrics are %s", page)
	}
}

func TestVerifyMovesChecksumsAndFindsDamage(t *testing.T) {
	b := testbed.Parallel(t)
	farHost(b)
	src, dst := b.Dense(5*MiB+1), b.Path(".img")
	b.Poke(src, MiB, make([]byte, MiB))
	b.CopyAndCompare(src, dst, "--allocated", "far:"+src, "far:"+dst)
	if n := wireBytes(b, b.Run(testbed.OK, "verify", "--compare", "--json")); n > MiB/2 {
		t.Errorf("verify moved %d bytes", n)
	}
	b.Spoil(dst, 3*MiB+9)
	b.ExpectDamage([][2]int64{{3 * MiB, MiB}})
	b.Run(testbed.OK, "verify", "--repair")
	b.Same(src, dst)
}

func TestAFarDiskIsServedWhileItIsCopied(t *testing.T) {
	b := testbed.Parallel(t)
	s, src, dst := farHost(b), b.Dense(3*MiB), b.Path(".img")
	uri := testbed.UnixURI(b.Path(".sock"))
	p := b.Start("serve", "--listen", uri, "far:"+src, "far:"+dst)
	b.AwaitExport(p, uri)
	b.QemuIO("raw", uri, "write -P 7 1000 5000", "flush")
	b.AwaitConfirmed(p, 3*MiB)
	b.Until("the source's far end to leave", func() bool { return len(s.FarEnds()) == 1 })
	b.Run(testbed.OK, "stop")
	p.Expect(testbed.OK)
	b.Poke(src, 1000, []byte(strings.Repeat("\x07", 5000)))
	b.Same(src, dst)
}

func TestNamesStayNames(t *testing.T) {
	b := testbed.Parallel(t)
	s, src := farHost(b), b.Dense(MiB)
	name := "it's $(touch pwned) `touch pwned`;\n*?%41\xff.img"
	b.CopyAndCompare(src, filepath.Join(s.Home, name), src, "far:~/"+name)
	b.Run(testbed.OK, "verify")
	newJob(b)
	b.Run(testbed.Refused, "run", "--", src, "ssh://-oProxyCommand=touch%20pwned/x").Says("cannot start with -")
	b.Run(testbed.Refused, "run", "--destination-host=-oProxyCommand=touch pwned", src, "x").Says("cannot start with -")
	if testbed.Exists(s.Home+"/pwned") || testbed.Exists(b.Dir+"/pwned") {
		t.Error("a name was run as a command")
	}
	b.CopyAndCompare(src, b.Dir+"/far:disk.img", src, "far:disk.img").Says(`taken as a local file.*far:~/disk\.img`)
}

func TestFarRefusalsReadLikeNearOnes(t *testing.T) {
	b := testbed.Parallel(t)
	s, src, dst := farHost(b), b.Dense(MiB), b.Dense(MiB)
	defer b.Watch(dst)()
	b.Run(testbed.Refused, "run", "far:/absent.img", dst).Says("far:/absent.img: no such file")
	b.Run(testbed.Refused, "run", src, "far:/dev/absent").Says("there is no device")
	b.Run(testbed.Refused, "run", "--no-clobber", src, "far:"+dst).Says("no-clobber")
	b.Run(testbed.Refused, "run", src, "far:/dev/stdout").Says("its own login")
	awaitNoFarEnd(b, s)
}

func TestAFarDestinationIsLockedAndAFarSourceWatched(t *testing.T) {
	b := testbed.Parallel(t)
	farHost(b)
	src, dst := b.Dense(2*MiB), b.Path(".img")
	p := slowly(b, "far:"+src, "far:"+dst)
	newJob(b)
	b.Run(testbed.Busy, "run", src, "far:"+dst)
	b.Spoil(src, MiB)
	p.Expect(testbed.Differs).Says("changed during the pass")
}

func TestAJournalThatOthersCanWriteDoesNotChooseWhatRuns(t *testing.T) {
	b := testbed.Parallel(t)
	s, src, dst := b.SSHD("127.0.0.1"), b.Dense(MiB), b.Path(".img")
	b.CopyAndCompare(src, dst, "--ssh", s.Client(), src, "far:"+dst)
	b.Run(testbed.OK, "verify") // it remembers --ssh
	b.Must(os.Chmod(b.Journal, 0o777))
	b.Run(testbed.Refused, "verify").Says("not logging in")
	b.Run(testbed.Refused, "verify", "--destination", "far:"+dst).Says("not taking --ssh")
}

func TestSecretsForAFarHostAreNotKept(t *testing.T) {
	b := testbed.Parallel(t)
	s, src, dst := b.SSHD("127.0.0.1"), b.Dense(MiB), b.Path(".img")
	p := b.CopyAndCompare(src, dst, "--ssh", "env SSHPASS=hunter2 "+s.Client(), "--source-host", "far",
		"[ env password=hunter2 nbdkit -r file "+src+" ]", dst)
	b.KeptSecret("hunter2", p, b.Run(testbed.Refused, "sync", "--ssh", s.Client()).Says("--source-host far --source"))
}
