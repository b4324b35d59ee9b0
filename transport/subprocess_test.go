package transport

import (
	"bufio"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

// hold starts a process that connects to an endpoint and then sleeps.
func hold(t *testing.T, words ...string) *os.Process {
	t.Helper()
	cmd := child("hold", words...)
	out := must(cmd.StdoutPipe())
	background(t, cmd)
	if line, _ := bufio.NewReader(out).ReadString('\n'); line != "connected\n" {
		t.Fatalf("the child said %q", line)
	}
	return cmd.Process
}

// reporting returns a server that writes to its standard output, and a way to
// learn the id of its latest life. Unlike nbdkit, it would outlive its parent.
func reporting(t *testing.T) (words []string, pid func() int) {
	path := filepath.Join(t.TempDir(), "pid")
	return []string{"[", "sh", "-c", `echo $$ >"$0"; echo noise; exec qemu-nbd --persistent -f raw null-co://`, path, "]"},
		func() int { return must(strconv.Atoi(strings.TrimSpace(string(must(os.ReadFile(path)))))) }
}

func reaped(pid int) bool { return syscall.Kill(pid, 0) != nil }

func TestASubprocessIsStartedAgainAndAlwaysReaped(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		words, pid := reporting(t)
		d := driveBoth(t, engine, words...)
		for _, end := range []func(){
			func() {
				check(syscall.Kill(pid(), syscall.SIGKILL))
				wantError(t, d.next(Lost).Err, nil, "died of signal 9")
			},
			func() { wantError(t, d.lose(Drop, Source), errDropped, "") },
			func() { wantError(t, d.lose(Release, Source), errReleased, "released") },
			func() { check(d.Close()) },
		} {
			d.connect(Source)
			d.read(Source, 0, 512)
			if must(syscall.Getpgid(pid())) != pid() {
				t.Error("the server shares a process group")
			}
			if end(); !reaped(pid()) {
				t.Fatal("the server is still there")
			}
		}
	})
}

func TestASubprocessDiesWithUsAndLeavesNoFiles(t *testing.T) {
	words, pid := reporting(t)
	scratch := t.TempDir()
	t.Setenv("TMPDIR", scratch)
	check(hold(t, words...).Kill())
	eventually(t, "the server dies", func() bool {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid()))
		return err != nil || strings.Contains(string(stat), ") Z ")
	})
	if left := must(os.ReadDir(scratch)); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestASubprocessThatIgnoresTheRequestToEndIsKilled(t *testing.T) {
	t.Parallel()
	p := must(startSubprocess([]string{"[", "sh", "-c", `trap "" TERM; echo ready; sleep 600`, "]"}, ""))
	eventually(t, "it is ready", func() bool { return p.tail.String() == "ready" })
	wantError(t, p.stop(0), nil, "did not shut down")
	if !reaped(p.cmd.Process.Pid) {
		t.Error("it is still there")
	}
}

func TestCloseReportsAnUncleanShutdown(t *testing.T) {
	t.Parallel()
	d := driveBoth(t, engineAuto, "[", "sh", "-c",
		`trap : TERM; sh -c 'LISTEN_PID=$$ exec nbdkit null'; echo lost data >&2; exit 3`, "]")
	d.connect(Source)
	err := d.Close()
	wantError(t, err, nil, "exited with status 3")
	wantError(t, err, nil, "lost data")
}

func TestACommandThatCannotServeIsRejectedWithItsWords(t *testing.T) {
	t.Parallel()
	garbage := fileWith(t, []byte{0})
	check(os.Chmod(garbage, 0o700))
	for want, argv := range map[string][]string{
		"not found":            {"no-such-server"},
		"exec format error":    {garbage},
		"socket activation":    {"true"},
		"Could not open":       {"qemu-nbd", "-f", "raw", t.TempDir() + "/absent"},
		"$(id);":               {"echo", "$(id);"},
		`\x1b[2J password=***`: {"sh", "-c", `seq 100000; printf '\033[2J %s' "$0"; exit 1`, "password=hunter2"},
	} {
		err := driveBoth(t, engineAuto, append(append([]string{"["}, argv...), "]")...).lose(Connect, Source)
		if wantError(t, err, ErrRejected, want); len(err.Error()) > 4*outputTailBytes {
			t.Errorf("an error of %d bytes", len(err.Error()))
		}
	}
}

func TestOutputShowsNoPartOfASecret(t *testing.T) {
	const phrase = "correct horse battery"
	padding := strings.Repeat("-", outputTailBytes-len("ct horse battery"))
	for said, want := range map[string]string{
		"bad " + phrase + "!": "bad ***!",
		phrase + padding:      "...***" + padding,
	} {
		output := tail{secrets: []string{"horse", phrase}}
		must(output.Write([]byte(said)))
		if got := output.String(); got != want {
			t.Errorf("got %.40q, want %.40q", got, want)
		}
	}
}
