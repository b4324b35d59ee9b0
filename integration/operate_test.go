package integration

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/integration/internal/testbed"
)

// nobody is the id of a user and group that own nothing.
const nobody = 65534

// liveStatus is what status --json says of a job's process.
type liveStatus struct {
	PID         int
	Clients     int
	Bottleneck  string
	DoneBytes   int64 `json:"done_bytes"`
	RateCap     int64 `json:"rate_cap"`
	QueuedBytes int64 `json:"queued_bytes"`
}

// liveNow returns zeroes if the job is not running.
func liveNow(b *testbed.Bed) liveStatus {
	b.Helper()
	return decodeLines[struct{ Live liveStatus }](b, b.Run(testbed.OK, "status", "--json").Stdout())[0].Live
}

func awaitLive(b *testbed.Bed, p *testbed.Process, what string, condition func(liveStatus) bool) {
	b.Helper()
	p.Until(what, func() bool { return condition(liveNow(b)) })
}

func TestADetachedJobIsStoppedResumedThrottledAndWaitedFor(t *testing.T) {
	b := testbed.Parallel(t)
	c := plainCopy(b)
	// The substitution ends only when no process holds its pipe.
	began := time.Now()
	shell(b, `said=$(nbdcpy run --detach --rate=64K --journal "$@" 2>&1)`, b.Journal, c.in.URI, c.out.URI).Expect(0)
	live := liveNow(b)
	if live.PID == 0 || live.RateCap != 64*KiB {
		b.Fatalf("after --detach: %+v", live)
	}
	adopt(b, live.PID)
	if session, err := unix.Getsid(live.PID); err != nil || session != live.PID {
		b.Errorf("the job is still in the terminal's session: %d, %v", session, err)
	}
	b.Until("the cap to show", func() bool { return liveNow(b).Bottleneck == "rate" })
	b.Run(testbed.OK, "status").Says("Limited by +the rate cap")
	b.Run(testbed.Busy, "resume", "--detach")
	b.Run(testbed.OK, "stop").Says("nbdcpy resume")
	if read := c.in.Carried(testbed.ToClient); float64(read) > 2*MiB+64*KiB*time.Since(began).Seconds() {
		b.Errorf("%d bytes were read in %v", read, time.Since(began))
	}
	b.Run(testbed.Unfinished, "status", "--wait").Says("interrupted")
	b.Run(1, "throttle", "1M").Says("not running")

	b.Run(testbed.OK, "resume", "--detach")
	adopt(b, liveNow(b).PID)
	waiter := b.Start("status", "--wait")
	b.Run(testbed.OK, "throttle", "128KiB")
	if live := liveNow(b); live.RateCap != 128*KiB || !waiter.Running() {
		b.Errorf("after throttle: %+v, and --wait said %q", live, waiter.Output())
	}
	b.Run(testbed.OK, "throttle", "0")
	waiter.Expect(testbed.OK).Says("complete")
	c.destination.Kill()
	b.Same(c.src, c.dst)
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
	c := plainCopy(b)
	c.in.HoldAfter(testbed.ToClient, c.size/2)
	c.start("--checkpoint=1h")
	b.Await(c.process, "writes", func(s testbed.Status) bool { return s.WrittenBytes >= c.size/4 })
	b.Run(testbed.OK, "stop")
	if s := b.Status(); s.State != "interrupted" || s.ConfirmedBytes < c.size/4 {
		b.Errorf("status after stop: %+v", s)
	}
	c.process.Expect(testbed.Unfinished)
	c.crash().destination.Restart()
	c.resume()
}

func TestWaitAndWatchEndWhenTheJobIsKilled(t *testing.T) {
	b := testbed.Parallel(t)
	c := halfway(b)
	watcher := b.Start("status", "--watch", "--wait")
	watcher.Until("a page", func() bool { return strings.Contains(watcher.Stdout(), "running") })
	c.crash()
	watcher.Expect(testbed.Unfinished).Says("interrupted")
}

func TestAllListsEveryJobAndForgetRemovesOnlyItsOwnFiles(t *testing.T) {
	b := testbed.Parallel(t)
	listed := func(want ...string) {
		b.Helper()
		var states []string
		for _, job := range decodeLines[struct{ Jobs []testbed.Status }](b, b.Exec("status", "--all", "--json").Expect(testbed.OK).Stdout())[0].Jobs {
			states = append(states, job.State)
		}
		if slices.Sort(states); !slices.Equal(states, want) {
			b.Errorf("the jobs are %q, want %q", states, want)
		}
	}
	finished, dst := b.Path(".journal"), b.Path(".img")
	b.Exec("run", "--journal", finished, b.Dense(MiB), dst).Expect(testbed.OK)
	c := halfway(b)
	listed("complete", "running")
	b.Exec("status", "--all").Expect(testbed.OK).Says(finished, b.Journal)
	b.Run(testbed.Busy, "forget").Says("stop")
	c.crash()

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
	c := halfway(b)
	socket := filepath.Join(b.Journal, "control.sock")
	info, err := os.Stat(socket)
	b.Must(err)
	if info.Mode().Perm() != 0o600 {
		b.Errorf("the socket's mode is %v", info.Mode())
	}
	if os.Geteuid() == 0 { // no one else can be another user
		// The job asks who is calling, even when the modes let anyone in.
		for path, mode := range map[string]os.FileMode{b.Dir: 0o755, b.Journal: 0o755, socket: 0o666} {
			b.Must(os.Chmod(path, mode))
		}
		stop := b.Command(testbed.Binary(), "stop", "--journal", b.Journal)
		stop.SysProcAttr.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
		if p := b.Launch(stop); p.Wait() == testbed.OK {
			b.Errorf("another user was obeyed: %s", p.Output())
		}
	}
	c.finish()
}

func TestAMistypedVerbOrFlagGetsASuggestion(t *testing.T) {
	b := testbed.Parallel(t)
	b.Exec("reusme").Expect(testbed.Refused).Says(`\bresume\b`)
	b.Exec("verify", "--reapir").Expect(testbed.Refused).Says("--repair")
	b.Exec("--help").Expect(testbed.OK).Says("example", `75 +unfinished`)
}
