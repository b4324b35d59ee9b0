// Package hypervisor tests transport.VM against a real QEMU. It reads the passes with libnbd's tools.
package hypervisor

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/transport"
)

const (
	KiB = testbed.KiB
	MiB = testbed.MiB

	diskBytes = 4 * MiB
)

type Args = testbed.Args

var ctx = context.Background()

func TestMain(m *testing.M) { testbed.Main(m) }

// job is a VM with the copies of its disks.
type job struct {
	*testbed.Bed
	transport.VM
	qemu   *testbed.QEMU
	config transport.VMConfig
	copies map[string]string
	// complete is the last pass that is, and last the last that has begun.
	complete, last int64
}

func newJob(b *testbed.Bed, q *testbed.QEMU) *job {
	j := &job{Bed: b, qemu: q, config: transport.VMConfig{Job: b.Path(".job"), Timeout: testbed.Patience}, copies: map[string]string{}}
	j.open(q.URI)
	local := j.VM
	b.Cleanup(func() {
		q.Kill()
		_ = local.Remove(ctx) // for the sockets of a pass that stands
	})
	return j
}

// twoDisks is a VM with the raw disks boot and data.
func twoDisks(b *testbed.Bed, guest testbed.Guest, args ...string) (j *job, boot, data string) {
	boot, data = b.Bootable(b.Dense(diskBytes), guest), b.Dense(diskBytes)
	q := b.QEMU(testbed.Drive("boot", "raw", boot), testbed.Drive("data", "raw", data), args)
	if guest != testbed.Deaf {
		q.AwaitWrites()
	}
	return newJob(b, q), boot, data
}

// open stands for a new process.
func (j *job) open(word string) {
	j.Helper()
	e, err := transport.ParseEndpoint([]string{word})
	j.Must(err)
	j.openAt(e)
}

func (j *job) openAt(e transport.Endpoint) {
	j.Helper()
	v, err := transport.OpenVM(e, j.config)
	j.Must(err)
	j.VM = v
	j.Cleanup(func() { _ = v.Close() })
}

const live, instant = true, false

func (j *job) next(live bool) transport.PassRequest {
	j.last++
	return transport.PassRequest{Number: j.last, Since: j.complete, Live: live}
}

func (j *job) begin(live bool) transport.VMPass {
	j.Helper()
	pass, err := j.Begin(ctx, j.next(live))
	j.Must(err)
	return pass
}

func (j *job) describe() transport.VMState {
	j.Helper()
	state, err := j.Describe(ctx)
	j.Must(err)
	return state
}

// read brings the copies up to a pass, by its bitmaps where it has any. It returns the bytes that it has taken.
func (j *job) read(pass transport.VMPass) (bytes int64) {
	j.Helper()
	for _, d := range pass.Disks {
		uri, whole := d.Endpoint.Words()[0], j.Path(".img")
		j.Tool("nbdcopy", "-C1", uri, whole)
		if d.Bitmap == "" {
			j.copies[d.Name], bytes = whole, bytes+d.Size
			continue
		}
		type extent struct{ Offset, Length, Type int64 }
		for _, e := range testbed.DecodeLines[[]extent](j.Bed, strings.ReplaceAll(j.Tool("nbdinfo", "--json", "--map=qemu:dirty-bitmap:"+d.Bitmap, uri), "\n", "")+"\n")[0] {
			if e.Type == 1 {
				j.Poke(j.copies[d.Name], e.Offset, j.Peek(whole, e.Offset, e.Length))
				bytes += e.Length
			}
		}
		j.Must(os.Remove(whole))
	}
	return bytes
}

func (j *job) finish(pass transport.VMPass) (bytes int64) {
	j.Helper()
	bytes = j.read(pass)
	j.Must(j.End(ctx, pass.Number, true))
	j.complete = pass.Number
	return bytes
}

func (j *job) pass(live bool) (bytes int64) {
	j.Helper()
	return j.finish(j.begin(live))
}

// content returns a raw image of what a disk holds now.
func (j *job) content(name, format, file string) string {
	j.Helper()
	j.qemu.IO(name, "flush")
	raw := j.Path(".img")
	j.Tool("qemu-img", "convert", "-U", "-f", format, "-O", "raw", file, raw)
	return raw
}

func (j *job) fails(err, mark error, pattern string) {
	j.Helper()
	if err == nil || mark != nil && !errors.Is(err, mark) || !regexp.MustCompile(pattern).MatchString(err.Error()) {
		j.Fatalf("got the error %v, want %v with %q", err, mark, pattern)
	}
}

func (j *job) isLost(pass int64, pattern string) {
	j.Helper()
	_, err := j.Find(ctx, pass)
	j.fails(err, transport.ErrPassLost, pattern)
}

// leavesNothing removes the job, and looks for what is left.
func (j *job) leavesNothing() {
	j.Helper()
	j.Must(j.Remove(ctx))
	if left := j.qemu.Leftovers(); left != "" {
		j.Fatalf("QEMU still has:\n%s", left)
	}
	j.startServer()
	j.qemu.Do("nbd-server-stop", nil)
}

// startServer starts somebody else's NBD server, and returns its socket.
func (j *job) startServer() string {
	j.Helper()
	socket := j.Path(".sock")
	j.qemu.Do("nbd-server-start", Args{"addr": Args{"type": "unix", "data": Args{"path": socket}}})
	return socket
}

func socketFolder(pass transport.VMPass) string {
	_, socket, _ := strings.Cut(pass.Disks[0].Endpoint.Words()[0], "socket=")
	return filepath.Dir(socket)
}

func qcow2(b *testbed.Bed, raw string) string {
	image := b.Path(".qcow2")
	b.Tool("qemu-img", "convert", "-f", "raw", "-O", "qcow2", raw, image)
	return image
}
