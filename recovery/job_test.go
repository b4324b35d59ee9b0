package recovery_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

var settings = recovery.Settings{
	Transport: transport.Config{BufferBytes: 4 << 20, ConnectTimeout: time.Minute},
	Tuning:    scheduler.Tuning{Timeout: time.Minute, Checkpoint: 20 * time.Millisecond, Sparse: scheduler.AutoSparse},
}

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func tool(t *testing.T, name string, args ...string) {
	t.Helper()
	if out, err := exec.CommandContext(t.Context(), name, args...).CombinedOutput(); err != nil {
		t.Fatalf("%s %q: %v\n%s", name, args, err, out)
	}
}

func endpoint(t *testing.T, words ...string) transport.Endpoint {
	return must(transport.ParseEndpoint(words))(t)
}

func openJob(t *testing.T) *recovery.Job {
	job := must(recovery.Open(recovery.Options{Dir: filepath.Join(t.TempDir(), "job"), Create: true}))(t)
	t.Cleanup(func() {
		if err := job.Close(); err != nil {
			t.Error(err)
		}
	})
	return job
}

func start(t *testing.T, job *recovery.Job, from, to transport.Endpoint) *recovery.Pass {
	spec := recovery.Spec{Job: journal.Job{ID: job.Dir(), BlockSize: journal.BlockSize}, Length: -1}
	return must(job.Start(recovery.Request{Verb: recovery.Run}, spec, [2]transport.Endpoint{from, to}))(t)
}

func TestJobsOfOneProcessEachMakePassesWithOtherEndpointsAndBitmaps(t *testing.T) {
	for n := range 2 {
		t.Run(fmt.Sprint("job ", n), func(t *testing.T) {
			t.Parallel()
			dir, job := t.TempDir(), openJob(t)
			layer, copied := filepath.Join(dir, "0.qcow2"), filepath.Join(dir, "copy")
			tool(t, "qemu-img", "create", "-f", "qcow2", layer, "8M")
			tool(t, "qemu-io", "-c", fmt.Sprintf("write -P %d 0 8M", 100+n), layer)
			pass := start(t, job, endpoint(t, layer, "format=qcow2"), endpoint(t, copied))
			for number := 1; ; number++ {
				report := must(pass.Run(settings))(t)
				tool(t, "qemu-img", "compare", layer, copied)
				if state := job.State(); !report.Sealed() || !state.Finished() || int(state.Job.Pass) != number || number > 1 && state.Summary.ReadBytes > 1<<20 {
					t.Fatalf("pass %d is sealed: %v, and leaves pass %d with %+v", number, report.Sealed(), state.Job.Pass, state.Summary)
				}
				if number == 3 {
					break
				}
				below, bitmap := layer, fmt.Sprint("since-", number)
				layer = filepath.Join(dir, fmt.Sprint(number, ".qcow2"))
				tool(t, "qemu-img", "create", "-f", "qcow2", "-F", "qcow2", "-b", below, layer)
				tool(t, "qemu-img", "bitmap", "--add", layer, bitmap)
				tool(t, "qemu-io", "-c", fmt.Sprintf("write -P %d %dM 64k", number, number), layer)
				given := [2]*transport.Endpoint{new(endpoint(t, layer, "format=qcow2"))}
				pass = must(job.Continue(recovery.Request{Verb: recovery.Sync, Bitmap: bitmap}, given, dir))(t)
			}
		})
	}
}

func TestJobsOfOneProcessKeepEachOtherOffADestination(t *testing.T) {
	dir, first, second := t.TempDir(), openJob(t), openJob(t)
	var sources [2]transport.Endpoint
	for i := range sources {
		path := filepath.Join(dir, fmt.Sprint(i))
		if err := os.WriteFile(path, []byte{byte(i + 1)}, 0o600); err != nil {
			t.Fatal(err)
		}
		sources[i] = endpoint(t, path)
	}
	to, busy := endpoint(t, filepath.Join(dir, "copy")), make(chan error, 1)
	early, meanwhile := start(t, second, sources[1], to), settings
	meanwhile.Connected = func() {
		go func() {
			_, err := early.Run(settings)
			busy <- err
		}()
		if err := <-busy; !errors.Is(err, transport.ErrBusy) {
			t.Errorf("a job that comes meanwhile gets %v", err)
		}
	}
	must(start(t, first, sources[0], to).Run(meanwhile))(t)
	must(start(t, second, sources[1], to).Run(settings))(t)
	again := must(first.Continue(recovery.Request{}, [2]*transport.Endpoint{}, dir))(t)
	if report, err := again.Run(settings); !errors.Is(err, recovery.ErrOverwritten) || report.Sealed() {
		t.Errorf("the job that was overtaken gets %v", err)
	}
}
