package hypervisor

import (
	"io"
	"net"
	"regexp"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/transport"
)

var question = regexp.MustCompile(`^{"execute":"(query-|qom-get|qom-list|qmp_)`)

// fuse passes so many changes on to QEMU's monitor, with their descriptors, and hangs up at the next.
type fuse struct {
	socket string
	left   atomic.Int64
}

func newFuse(j *job) *fuse {
	f := &fuse{socket: j.Path(".qmp")}
	l, err := net.ListenUnix("unix", &net.UnixAddr{Name: f.socket})
	j.Must(err)
	j.Cleanup(func() { l.Close() })
	go func() {
		for {
			client, err := l.AcceptUnix()
			if err != nil {
				return
			}
			if qemu, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: j.qemu.Socket}); err == nil {
				f.carry(client, qemu)
				qemu.Close()
			}
			client.Close()
		}
	}()
	return f
}

func (f *fuse) carry(client, qemu *net.UnixConn) {
	go io.Copy(client, qemu) //nolint:errcheck // either may hang up
	text, rights := make([]byte, 64*KiB), make([]byte, 64)
	for passes := true; passes; {
		n, m, _, _, err := client.ReadMsgUnix(text, rights)
		if passes = err == nil && n > 0 && (question.Match(text[:n]) || f.left.Add(-1) >= 0); passes {
			_, _, _ = qemu.WriteMsgUnix(text[:n], rights[:m], nil)
		}
		if messages, _ := unix.ParseSocketControlMessage(rights[:max(m, 0)]); len(messages) > 0 {
			fds, _ := unix.ParseUnixRights(&messages[0])
			unix.Close(fds[0])
		}
	}
}

// atEveryStep runs a call that dies after 1 change, then after 2, and so on until it gets through.
func atEveryStep(j *job, before func(), call func(transport.VM) error, after func()) {
	f, whole := newFuse(j), j.VM
	j.open("qmp://" + f.socket)
	dying := j.VM
	j.VM = whole
	for steps, died := int64(1), true; died; steps++ {
		before()
		f.left.Store(steps)
		err := call(dying)
		if died = f.left.Load() < 0; !died {
			j.Must(err)
		}
		if state := j.qemu.State(); state != "running" {
			j.Fatalf("after %d steps the guest is %s", steps, state)
		}
		after()
	}
}

func TestBeginCanBeRepeatedFromEveryStep(t *testing.T) {
	j, _, data := twoDisks(testbed.Parallel(t), testbed.Deaf)
	j.pass(live)
	var request transport.PassRequest
	write := func() { j.qemu.Write("data", byte(j.last), j.Rand.Int64N(diskBytes/512)*512, 512) }
	atEveryStep(j, func() { request = j.next(instant); write() },
		func(v transport.VM) error { _, err := v.Begin(ctx, request); return err },
		func() {
			pass, err := j.Begin(ctx, request)
			if j.Must(err); pass.Disks[1].Bitmap == "" {
				t.Fatalf("the changes are lost: %+v", pass)
			}
			then := j.Clone(data)
			write()
			pass.Disks = pass.Disks[1:]
			j.finish(pass)
			j.Same(then, j.copies["data"])
			j.Must(unix.Unlink(then))
		})
	j.leavesNothing()
}

func TestABeginThatHasDiedAtAnyStepCanBeRemoved(t *testing.T) {
	j, _, _ := twoDisks(testbed.Parallel(t), testbed.Deaf)
	atEveryStep(j, func() {}, func(v transport.VM) error { _, err := v.Begin(ctx, j.next(instant)); return err }, j.leavesNothing)
}

func TestEndCanBeRepeatedFromEveryStep(t *testing.T) {
	j, _, _ := twoDisks(testbed.Parallel(t), testbed.Deaf)
	atEveryStep(j, func() { j.begin(instant); j.qemu.Write("data", 1, MiB, 512) },
		func(v transport.VM) error { return v.End(ctx, j.last, true) },
		func() {
			j.Must(j.End(ctx, j.last, true))
			j.complete = j.last
			if changed, err := j.Changed(ctx, j.last); err != nil || changed["data"] != 64*KiB {
				t.Fatalf("the changes are %v: %v", changed, err)
			}
		})
	j.leavesNothing()
}
