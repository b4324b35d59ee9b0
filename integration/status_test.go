package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"nbdcpy/integration/internal/testbed"
)

func TestStatusFollowsAJobFromRunningThroughACrashToComplete(t *testing.T) {
	b := testbed.Parallel(t)
	b.Journal = b.Path(strings.Repeat("deep", 30)) // too long for a socket's address
	c := halfway(b)
	live := b.Status()
	if live.State != "running" || live.SizeBytes != c.size || live.ConfirmedBytes >= c.size || len(live.Inflight) == 0 ||
		live.Source.URI != c.in.URI || live.Destination.URI != c.out.URI || live.Source.Connections == 0 ||
		live.Version != 1 || live.Pass != 1 || live.Journal != b.Journal || !live.Durable {
		t.Errorf("live: %+v", live)
	}
	b.Run(testbed.OK, "status").Says("running", `\d+(\.\d+)? ?%`)

	dead := confirmedIsRight(c.crash().Bed, c.src, c.dst)
	if dead.State != "interrupted" || dead.Job != live.Job || dead.ConfirmedBytes < live.ConfirmedBytes || len(dead.Inflight) == 0 {
		t.Errorf("after a kill: %+v", dead)
	}
	for _, r := range dead.Inflight {
		confirmed := slices.ContainsFunc(dead.Confirmed, func(c [2]int64) bool { return r.Offset < c[0]+c[1] && c[0] < r.Offset+r.Length })
		if confirmed || !slices.Contains(strings.Fields("claimed requesting reading writing confirming written"), r.State) {
			t.Errorf("in flight: %+v; confirmed: %v", r, dead.Confirmed)
		}
	}
	b.Run(testbed.OK, "status").Says("interrupted", "nbdcpy resume")

	c.resume()
	if done := b.Status(); done.State != "complete" || len(done.Inflight) != 0 || !slices.Equal(done.Confirmed, [][2]int64{{0, c.size}}) {
		t.Errorf("at the end: %+v", done)
	}
	b.Run(testbed.OK, "resume") // with the destination gone
}

func TestStatusJSONHasEveryPromisedField(t *testing.T) {
	b := testbed.Parallel(t)
	b.Run(testbed.OK, "run", b.Dense(KiB), b.Path(".img"))
	var fields map[string]json.RawMessage
	b.Must(json.Unmarshal([]byte(b.Run(testbed.OK, "status", "--json").Stdout()), &fields))
	for name := range strings.FieldsSeq(`version job journal pass state source destination size_bytes confirmed_bytes
		read_bytes written_bytes zeroed_bytes replayed_bytes bytes_per_second eta_seconds durable inflight bad error`) {
		if fields[name] == nil {
			t.Errorf("no field %s", name)
		}
	}
	for name, want := range map[string]string{"inflight": "[]", "bad": "[]", "error": "null", "confirmed": "", "written_bytes": "1024"} {
		if string(fields[name]) != want {
			t.Errorf("%s is %q, want %q", name, fields[name], want)
		}
	}
}

func TestStatusNeverMakesASimultaneousResumeFail(t *testing.T) {
	b := testbed.Parallel(t)
	c := halfway(b).crash()
	polls := []*testbed.Process{b.Start("status"), b.Start("status"), b.Start("status")}
	c.process = b.Start("resume")
	b.Await(c.process, "the end", func(s testbed.Status) bool { return s.State == "complete" })
	for _, poll := range polls {
		poll.Expect(testbed.OK)
	}
	c.finish()
}

func TestBareVerbsFindTheJobFromAnyFolder(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{"own journal": {"--journal=./j"}, "default journal": nil} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			b.Journal = ""
			src := b.Dense(8 * MiB)
			link := b.Link(b.Source(src), testbed.Shape{})
			link.HoldAfter(testbed.ToClient, 6*MiB)
			p := b.Start("run", append(flags, "--checkpoint=20ms", link.URI, "relative.img")...)
			b.AwaitConfirmed(p, MiB)
			p.Kill()
			link.Release()
			journal := b.Status().Journal
			elsewhere := func(verb string) *testbed.Process {
				cmd := b.Command(testbed.Binary(), verb)
				cmd.Dir = "/"
				return b.Launch(cmd).Expect(testbed.OK)
			}
			elsewhere("status").Says("relative.img")
			elsewhere("resume")
			b.Same(src, filepath.Join(b.Dir, "relative.img"))
			if kept := testbed.Exists(journal); kept != (flags != nil) {
				b.Errorf("the journal %s exists: %v", journal, kept)
			}
		})
	}
}

func TestSeveralUnfinishedJobsAreListedNotGuessedAt(t *testing.T) {
	b := testbed.Parallel(t)
	first := halfway(b).crash()
	b.Journal = b.Path(".journal")
	second := halfway(b).crash()
	b.Exec("status").Expect(testbed.OK).Says(first.in.URI, second.in.URI)
	b.Exec("resume").Expect(testbed.Refused).Says(first.in.URI, second.in.URI, "--journal")
	b.Setenv("NBDCPY_JOURNAL", b.Journal)
	second.process = b.Exec("resume")
	second.finish()
}

func TestAnUnwritableJobListIsOnlyAWarning(t *testing.T) {
	b := testbed.Parallel(t)
	b.Setenv("XDG_STATE_HOME", b.File(".file", ""))
	src, dst := b.Dense(KiB), b.Path(".img")
	copyAndCompare(b, src, dst, src, dst).Says("warn")
}

func ringPermitted() bool {
	var params [120]byte
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, 1, uintptr(unsafe.Pointer(&params)), 0)
	return errno == 0 && unix.Close(int(fd)) == nil
}

// descriptors returns what a process has open.
func descriptors(b *testbed.Bed, p *testbed.Process) (targets []string) {
	paths, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", p.PID()))
	b.Must(err)
	for _, path := range paths {
		if target, err := os.Readlink(path); err == nil {
			targets = append(targets, target)
		}
	}
	return targets
}

func TestTheRingIsUsedUnlessForbiddenOrDeclined(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		want := "portable"
		if ringPermitted() && !slices.Contains(b.Env, "NBDCPY_ENGINE=portable") {
			want = "uring"
		}
		c := halfway(b)
		s, open := b.Status(), slices.Contains(descriptors(b, c.process), "anon_inode:[io_uring]")
		if s.Source.Engine != want || s.Destination.Engine != want || open != (want == "uring") {
			b.Errorf("want %s; a ring is open: %v; status: %+v", want, open, s)
		}
	})
}
