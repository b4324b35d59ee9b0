package hypervisor

import (
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/transport"
)

func TestPassesGiveWhatHasChangedOnEveryKindOfDisk(t *testing.T) {
	t.Parallel()
	asDrive := func(format, file string) []string { return testbed.Drive("d", format, file) }
	asNode := func(device string) func(format, file string) []string {
		return func(format, file string) []string {
			return strings.Fields(fmt.Sprintf("-blockdev node-name=n,driver=%s,discard=unmap,file.driver=file,file.filename=%s -device %s,id=d,drive=n", format, file, device))
		}
	}
	plain := func(_ *testbed.Bed, raw string) string { return raw }
	layered := func(b *testbed.Bed, raw string) string {
		top := b.Path(".qcow2")
		b.Tool("qemu-img", "create", "-f", "qcow2", "-F", "qcow2", "-b", qcow2(b, raw), top)
		return top
	}
	for name, kind := range map[string]struct {
		format string
		store  func(b *testbed.Bed, raw string) string
		attach func(format, file string) []string
	}{
		"raw":          {"raw", plain, asDrive},
		"backing file": {"qcow2", layered, asDrive},
		"block device": {"raw", func(b *testbed.Bed, raw string) string { return b.Loop(raw, "--sector-size=4096") }, func(format, file string) []string {
			return asDrive(format, file+",cache=none,aio=native")
		}},
		"ide":    {"qcow2", qcow2, asNode("ide-hd")},
		"scsi":   {"raw", plain, asNode("virtio-scsi-pci -device scsi-hd")},
		"virtio": {"qcow2", layered, asNode("virtio-blk-pci")},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			raw := b.Bootable(b.Mixed(diskBytes), testbed.Counting)
			b.Poke(raw, 3*MiB, b.Noise(128*KiB))
			file := kind.store(b, raw)
			q := b.QEMU(kind.attach(kind.format, file))
			j := newJob(b, q)
			q.AwaitWrites()
			j.pass(live)

			q.Write("d", 1, MiB, 64*KiB)
			q.IO("d", "write -q -z -u %d %d", 2*MiB, 64*KiB)
			q.Do("stop", nil)
			then := j.content("d", kind.format, file)
			pass := j.begin(instant)
			q.Do("cont", nil)
			q.Write("d", 2, MiB, 2*MiB)
			q.IO("d", "discard -q %d %d", 3*MiB, 64*KiB)
			q.AwaitWrites()
			whole := b.Path(".img")
			b.Tool(testbed.Binary(), "run", "--journal", b.Journal, pass.Disks[0].Endpoint.Words()[0], whole)
			b.Same(then, whole)
			if bytes := j.finish(pass); bytes > 3*64*KiB {
				b.Errorf("the second pass has %d bytes", bytes)
			}
			b.Same(then, j.copies["d"])

			j.pass(instant)
			q.Write("d", 3, diskBytes-512, 512)
			b.Must(j.Shutdown(ctx))
			q.Until("the guest to be off", func() bool { return j.describe().Guest == transport.GuestOff })
			j.pass(live)
			b.Same(j.content("d", kind.format, file), j.copies["d"])
			j.leavesNothing()
		})
	}
}

func TestAnInstantIsOneOfAllDisks(t *testing.T) {
	j, _, _ := twoDisks(testbed.Parallel(t), testbed.CountingFast)
	for range 8 {
		j.qemu.AwaitWrites()
		j.pass(instant)
		if boot, data := j.Count(j.copies["boot"]), j.Count(j.copies["data"]); boot != data && boot != data+1 {
			t.Fatalf("the guest had counted to %d on one disk, and to %d on the other", boot, data)
		}
	}
}

func TestAPausedGuestStaysPaused(t *testing.T) {
	j, _, _ := twoDisks(testbed.Parallel(t), testbed.Deaf)
	j.qemu.Do("stop", nil)
	j.pass(instant)
	if state := j.describe(); state.Guest != transport.GuestPaused {
		t.Fatalf("got %+v", state)
	}
	j.leavesNothing()
}

func TestWritesDuringALivePassComeWithTheNext(t *testing.T) {
	j, _, data := twoDisks(testbed.Parallel(t), testbed.Deaf)
	pass := j.begin(live)
	j.read(pass)
	j.qemu.Write("data", 1, MiB, 4*KiB)
	j.Must(j.End(ctx, 1, true))
	j.complete = 1
	changed, err := j.Changed(ctx, 1)
	if want := map[string]int64{"boot": 0, "data": 64 * KiB}; err != nil || !reflect.DeepEqual(changed, want) {
		t.Fatalf("got %v and %v, want %v", changed, err, want)
	}
	j.pass(live)
	j.Same(data, j.copies["data"])
}

func TestChangesAreKeptUntilTheirPassIsComplete(t *testing.T) {
	j, _, data := twoDisks(testbed.Parallel(t), testbed.Deaf)
	j.pass(instant)
	j.qemu.Write("data", 1, MiB, 4*KiB)
	j.Must(j.End(ctx, j.begin(instant).Number, false))
	j.qemu.Write("data", 2, 2*MiB, 4*KiB)
	forgotten := j.begin(live)
	if bytes := j.pass(instant); bytes != 2*64*KiB {
		t.Errorf("the pass has %d bytes", bytes)
	}
	j.Same(data, j.copies["data"])
	j.isLost(forgotten.Number, "ended")
	if kept := strings.Count(j.qemu.Do("query-named-block-nodes", Args{"flat": true}), "-since-"); kept != 2 {
		t.Errorf("two disks have %d bitmaps", kept)
	}
}

func TestAPassIsFoundAgainAndNeverMadeAgain(t *testing.T) {
	j, _, data := twoDisks(testbed.Parallel(t), testbed.Deaf)
	first := j.begin(instant)
	j.open(j.qemu.URI)
	found, err := j.Find(ctx, 1)
	j.Must(err)
	again, err := j.Begin(ctx, first.PassRequest)
	if j.Must(err); !reflect.DeepEqual(first, found) || !reflect.DeepEqual(first, again) {
		t.Fatalf("began %+v, found %+v, began again %+v", first, found, again)
	}
	_, err = j.Begin(ctx, transport.PassRequest{Number: 1, Live: true})
	j.fails(err, transport.ErrUnusable, "another way")
	j.finish(first)

	// A call that was held up must neither bring the old endpoints back, nor lose a change.
	j.qemu.Write("data", 1, MiB, 4*KiB)
	late, err := j.Begin(ctx, first.PassRequest)
	if j.Must(err); late.Disks[0].Endpoint.String() == first.Disks[0].Endpoint.String() {
		t.Fatalf("two instants are both at %s", late.Disks[0].Endpoint)
	}
	j.pass(instant)
	j.Same(data, j.copies["data"])
	_, err = j.Begin(ctx, first.PassRequest)
	j.fails(err, transport.ErrUnusable, "pass 1 cannot follow pass 2")
}

func TestAPassIsPrivateAndReadOnly(t *testing.T) {
	j, _, _ := twoDisks(testbed.Parallel(t), testbed.Deaf)
	pass := j.begin(live)
	if info, err := os.Stat(socketFolder(pass)); err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("the socket's folder is %v: %v", info, err)
	}
	j.Tool("nbdinfo", "--is", "read-only", pass.Disks[0].Endpoint.Words()[0])
	if j.finish(pass); testbed.Exists(socketFolder(pass)) {
		t.Error("the socket's folder is left")
	}
}

func TestAPassWhoseSocketIsRemovedIsLost(t *testing.T) {
	j, _, _ := twoDisks(testbed.Parallel(t), testbed.Deaf)
	j.Must(os.RemoveAll(socketFolder(j.begin(instant))))
	j.isLost(1, "socket")
	j.pass(instant)
	j.leavesNothing()
}

func TestQEMUNeedNotBeAbleToOpenOurFiles(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can have QEMU change its user")
	}
	j, _, data := twoDisks(testbed.Parallel(t), testbed.Counting, "-runas", fmt.Sprintf("%[1]d:%[1]d", testbed.Nobody))
	j.qemu.Do("stop", nil)
	then, pass := j.Clone(data), j.begin(instant)
	j.qemu.Write("data", 1, MiB, 4*KiB)
	j.finish(pass)
	j.Same(then, j.copies["data"])
}
