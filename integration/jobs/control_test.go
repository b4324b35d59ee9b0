package jobs

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

func TestADetachedJobIsStoppedResumedThrottledAndWaitedFor(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.PlainCopy(b)
	// The substitution ends only when no process holds its pipe.
	began := time.Now()
	b.Shell(`said=$(nbdcpy run --detach --rate=64K --journal "$@" 2>&1)`, b.Journal, c.In.URI, c.Out.URI).Expect(0)
	live := b.Live()
	if live.PID == 0 || live.RateCap != 64*KiB {
		b.Fatalf("after --detach: %+v", live)
	}
	b.Adopt(live.PID)
	if session, err := unix.Getsid(live.PID); err != nil || session != live.PID {
		b.Errorf("the job is still in the terminal's session: %d, %v", session, err)
	}
	b.Until("the cap to show", func() bool { return b.Live().Bottleneck == "rate" })
	blamed := regexp.MustCompile("Limited by +the rate cap")
	b.Until("status to blame the cap", func() bool { return blamed.MatchString(b.Run(testbed.OK, "status").Stdout()) })
	b.Run(testbed.Busy, "resume", "--detach")
	b.Run(testbed.OK, "stop").Says("nbdcpy resume")
	if read := c.In.Carried(testbed.ToClient); float64(read) > 2*MiB+64*KiB*time.Since(began).Seconds() {
		b.Errorf("%d bytes were read in %v", read, time.Since(began))
	}
	b.Run(testbed.Unfinished, "status", "--wait").Says("interrupted")
	b.Run(1, "throttle", "1M").Says("not running")

	b.Run(testbed.OK, "resume", "--detach")
	b.Adopt(b.Live().PID)
	waiter := b.Start("status", "--wait")
	b.Run(testbed.OK, "throttle", "128KiB")
	if live := b.Live(); live.RateCap != 128*KiB || !waiter.Running() {
		b.Errorf("after throttle: %+v, and --wait said %q", live, waiter.Output())
	}
	b.Run(testbed.OK, "throttle", "0")
	waiter.Expect(testbed.OK).Says("complete")
	c.DstServer.Kill()
	b.Same(c.Src, c.Dst)
}

func TestDetachReportsWhatKeepsAJobFromStarting(t *testing.T) {
	b := testbed.Parallel(t)
	src := b.Dense(2 * MiB)
	b.Run(testbed.Refused, "run", "--detach", src, b.Export(b.Blank(MiB)).URI).Says("too small")
	b.Run(testbed.Unreachable, "run", "--detach", "[", "false", "]", b.Path(".img")).Says("source")
	b.Run(testbed.NoJob, "resume", "--detach")
}

func TestStopCheckpointsAndReturnsWhenTheJobIsFree(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.PlainCopy(b)
	c.BeginHeld("--checkpoint=1h")
	b.Await(c.Process, "writes", func(s testbed.Status) bool { return s.WrittenBytes >= c.Bytes/4 })
	b.Run(testbed.OK, "stop")
	if s := b.Status(); s.State != "interrupted" || s.ConfirmedBytes < c.Bytes/4 {
		b.Errorf("status after stop: %+v", s)
	}
	c.Process.Expect(testbed.Unfinished)
	c.Crash().DstServer.Restart()
	c.Resume()
}

func TestWaitAndWatchEndWhenTheJobIsKilled(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.Halfway(b)
	watcher := b.Start("status", "--watch", "--wait")
	watcher.Until("a page", func() bool { return strings.Contains(watcher.Stdout(), "running") })
	c.Crash()
	watcher.Expect(testbed.Unfinished).Says("interrupted")
}

func TestAllListsEveryJobAndForgetRemovesOnlyItsOwnFiles(t *testing.T) {
	b := testbed.Parallel(t)
	listed := func(want ...string) {
		b.Helper()
		var states []string
		for _, job := range testbed.DecodeLines[struct{ Jobs []testbed.Status }](b, b.Exec("status", "--all", "--json").Expect(testbed.OK).Stdout())[0].Jobs {
			states = append(states, job.State)
		}
		if slices.Sort(states); !slices.Equal(states, want) {
			b.Errorf("the jobs are %q, want %q", states, want)
		}
	}
	finished, dst := b.Path(".journal"), b.Path(".img")
	b.Exec("run", "--journal", finished, b.Dense(MiB), dst).Expect(testbed.OK)
	c := fixture.Halfway(b)
	listed("complete", "running")
	b.Exec("status", "--all").Expect(testbed.OK).Says(finished, b.Journal)
	b.Run(testbed.Busy, "forget").Says("stop")
	c.Crash()

	notes := filepath.Join(b.Journal, "notes.txt")
	b.Must(os.WriteFile(notes, nil, 0o600))
	b.Run(testbed.OK, "forget")
	listed("complete")
	b.Run(testbed.NoJob, "resume")
	b.Exec("forget").Expect(testbed.OK)
	listed()
	if !testbed.Exists(notes) || !testbed.Exists(dst) || testbed.Exists(finished) {
		b.Errorf("forget removed a file that is not its own, or left its folder")
	}
}

func TestOnlyItsOwnerControlsAJob(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.Halfway(b)
	socket := filepath.Join(b.Journal, "control.sock")
	info, err := os.Stat(socket)
	b.Must(err)
	if info.Mode().Perm() != 0o600 {
		b.Errorf("the socket's mode is %v", info.Mode())
	}
	if os.Geteuid() == 0 { // no one else can be another user
		// The job asks who is calling, even when the modes let anyone in.
		program := b.Clone(testbed.Binary()) // the original may be in a private folder
		for path, mode := range map[string]os.FileMode{program: 0o755, b.Dir: 0o755, b.Journal: 0o755, socket: 0o666} {
			b.Must(os.Chmod(path, mode))
		}
		stop := b.Command(program, "stop", "--journal", b.Journal)
		stop.SysProcAttr.Credential = &syscall.Credential{Uid: testbed.Nobody, Gid: testbed.Nobody}
		if p := b.Launch(stop); p.Wait() == testbed.OK {
			b.Errorf("another user was obeyed: %s", p.Output())
		}
	}
	c.Finish()
}

func TestAMistypedVerbOrFlagGetsASuggestion(t *testing.T) {
	b := testbed.Parallel(t)
	b.Exec("reusme").Expect(testbed.Refused).Says(`\bresume\b`)
	b.Exec("verify", "--reapir").Expect(testbed.Refused).Says("--repair")
	b.Exec("--help").Expect(testbed.OK).Says("example", `75 +unfinished`)
}
