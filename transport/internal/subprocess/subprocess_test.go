package subprocess_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	. "nbdcpy/transport"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/subprocess"
	. "nbdcpy/transport/internal/transporttest"
)

func TestMain(m *testing.M) { Main(m) }

// reporting returns a server that writes to its standard output, and a way to
// learn the id of its latest life. Unlike nbdkit, it would outlive its parent.
func reporting(t *testing.T) (words []string, pid func() int) {
	path := filepath.Join(t.TempDir(), "pid")
	return []string{"[", "sh", "-c", `echo $$ >"$0"; echo noise; exec qemu-nbd --persistent -f raw null-co://`, path, "]"},
		func() int { return Must(strconv.Atoi(strings.TrimSpace(string(Must(os.ReadFile(path)))))) }
}

func reaped(pid int) bool { return syscall.Kill(pid, 0) != nil }

func TestASubprocessIsStartedAgainAndAlwaysReaped(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		words, pid := reporting(t)
		d := DriveBoth(t, engine, words...)
		for _, end := range []func(){
			func() {
				Check(syscall.Kill(pid(), syscall.SIGKILL))
				WantError(t, d.Next(Lost).Err, nil, "died of signal 9")
			},
			func() { WantError(t, d.Lose(Drop, Source), driver.ErrDropped, "") },
			func() { WantError(t, d.Lose(Release, Source), driver.ErrReleased, "released") },
			func() { Check(d.Close()) },
		} {
			d.Connect(Source)
			d.Read(Source, 0, 512)
			if Must(syscall.Getpgid(pid())) != pid() {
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
	Check(Hold(t, words...).Kill())
	Eventually(t, "the server dies", func() bool {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid()))
		return err != nil || strings.Contains(string(stat), ") Z ")
	})
	if left := Must(os.ReadDir(scratch)); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestASubprocessThatIgnoresTheRequestToEndIsKilled(t *testing.T) {
	t.Parallel()
	p := Must(subprocess.Start(subprocess.Command{Argv: []string{"sh", "-c", `trap "" TERM; echo ready; sleep 600`}}))
	Eventually(t, "it is ready", func() bool { return p.Said() == "ready" })
	WantError(t, p.Stop(0), nil, "did not shut down")
	if !reaped(p.PID()) {
		t.Error("it is still there")
	}
}

func TestCloseReportsAnUncleanShutdown(t *testing.T) {
	t.Parallel()
	d := DriveBoth(t, EngineAuto, "[", "sh", "-c",
		`trap : TERM; sh -c 'LISTEN_PID=$$ exec nbdkit null'; echo lost data >&2; exit 3`, "]")
	d.Connect(Source)
	err := d.Close()
	WantError(t, err, nil, "exited with status 3")
	WantError(t, err, nil, "lost data")
}

func TestACommandThatCannotServeIsRejectedWithItsWords(t *testing.T) {
	// A child of a test beside this one could still have the file open, which would make it busy.
	garbage := FileWith(t, []byte{0})
	t.Parallel()
	Check(os.Chmod(garbage, 0o700))
	for want, argv := range map[string][]string{
		"not found":            {"no-such-server"},
		"exec format error":    {garbage},
		"socket activation":    {"true"},
		"Could not open":       {"qemu-nbd", "-f", "raw", t.TempDir() + "/absent"},
		"$(id);":               {"echo", "$(id);"},
		`\x1b[2J password=***`: {"sh", "-c", `seq 100000; printf '\033[2J %s' "$0"; exit 1`, "password=hunter2"},
	} {
		d := DriveBoth(t, EngineAuto, append(append([]string{"["}, argv...), "]")...)
		err := d.Lose(Connect, Source)
		// An exit that is slow to be seen counts as a lost link, which is tried again.
		for tries := 0; tries < 5 && !errors.Is(err, ErrRejected); tries++ {
			err = d.Lose(Connect, Source)
		}
		if WantError(t, err, ErrRejected, want); len(err.Error()) > 4*subprocess.OutputTailBytes {
			t.Errorf("an error of %d bytes", len(err.Error()))
		}
	}
}

func TestSecretsInACommandAreMasked(t *testing.T) {
	for line, want := range map[string]string{
		"password=hun,ter2":                                   "password=***",
		"--object|secret,id=s,data=a,,b,format=raw":           "--object secret,id=s,data=***,format=raw",
		`{"qom-type":"secret","data":"a\"b"}`:                 `"{\"qom-type\":\"secret\",\"data\":\"***\"}"`,
		"driver=iscsi,password=x,lun=1":                       "driver=iscsi,password=***,lun=1",
		"url=https://me:p@ss@host/d":                          "url=https://***@host/d",
		"https://tok@host/d?temp_url_sig=a&b#c":               "https://***@host/d?temp_url_sig=***&***",
		"https://host/d?YWJj==":                               "https://host/d?***",
		"ssh://me@host/d|nbd://h/e?socket=/s":                 "ssh://me@host/d nbd://h/e?socket=/s",
		"header=Anything:x|header=Accept: */*":                `header=Anything:*** "header=Accept: */*"`,
		"-H|Job: x|--header=Job:x":                            `-H "Job: ***" --header=Job:***`,
		"header-script=curl -u me:x host":                     `"header-script=curl -u ***"`,
		"key=a|secret=b|pass=c|SSHPASS=d|DB_PW=e":             "key=*** secret=*** pass=*** SSHPASS=*** DB_PW=***",
		"-c|A=1 TOKEN=a,b exec nbdkit":                        `-c "A=1 TOKEN=***"`,
		"sshpass|-p|x|ssh|-p|22":                              "sshpass -p *** ssh -p 22",
		"sshpass|-px|ssh|-p22":                                "sshpass -p*** ssh -p22",
		"S3|key=disk.img|secret-key=x":                        "S3 key=disk.img secret-key=***",
		"tls-creds=t,encrypt.key-secret=s|compat=1":           "tls-creds=t,encrypt.key-secret=s compat=1",
		"-o|GSSAPIDelegateCredentials=yes":                    "-o GSSAPIDelegateCredentials=yes",
		"https://host/d?X-Amz-Signature=ab&v=1":               "https://host/d?X-Amz-Signature=***&v=1",
		"header=Authorization: Bearer x":                      `"header=Authorization: ***"`,
		"iscsi://me%pass@host/target/1":                       "iscsi://me%***@host/target/1",
		"rbd:pool/disk:id=me:key=AQ+/b==:a=1":                 "rbd:pool/disk:id=me:key=***:a=1",
		"https://h/s/abcdefghijklmno/download":                "https://h/s/***/download",
		"https://h/token/abcdefghijklmnop/d":                  "https://h/token/***/d",
		"url=https://h/Xq7-vT2kLp9_mZr4Wc8/n/d.img":           "url=https://h/***/n/d.img",
		"https://h/f81d4fae-7dec-11d0-a765-00a0c91e6bf6":      "https://h/***",
		"https://h/public/AlmaLinux-9-latest.x86_64.raw":      "https://h/public/AlmaLinux-9-latest.x86_64.raw",
		"https://h/20240101-1613/Win11_23H2_English_x64.vhdx": "https://h/20240101-1613/Win11_23H2_English_x64.vhdx",
		"proxy=me:x@host:1|proxy=host:1|user=me:x|user=me":    "proxy=me:***@host:1 proxy=host:1 user=me:*** user=me",
		"--password|x":                                        "--password ***",
		"password=+/run/key":                                  "password=+/run/key",
		"secret,id=s,file=key|password-secret=s":              "secret,id=s,file=key password-secret=s",
		"data=1|\x1b[2J":                                      `data=1 "\x1b[2J"`,
	} {
		words := strings.Split("[|server|"+line+"|]", "|")
		e := At(words...)
		if e.String() != "[ server "+want+" ]" || e.HasSecret() != strings.Contains(want, "***") || !slices.Equal(e.Words(), words) {
			t.Errorf("%q is shown as %s, with HasSecret %v", line, e, e.HasSecret())
		}
	}
}
