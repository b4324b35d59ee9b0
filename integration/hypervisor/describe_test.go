package hypervisor

import (
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/transport"
)

func TestTheGuestsOwnDisksAreChosenUnlessOthersAreNamed(t *testing.T) {
	b := testbed.Parallel(t)
	root, data, cd, vars := b.Blank(MiB), b.Blank(2*MiB), b.Blank(MiB), b.Blank(128*KiB)
	j := newJob(b, b.QEMU(testbed.Drive("root", "raw", root), strings.Fields(fmt.Sprintf(
		"-S -blockdev node-name=n,driver=file,filename=%s -device virtio-blk-pci,id=data,drive=n -drive id=cd,media=cdrom,format=raw,file=%s "+
			"-drive id=empty,media=cdrom -drive if=pflash,format=raw,readonly=on,file=%s -drive if=pflash,format=raw,file=%s -drive if=none,id=spare,format=raw,file=%s",
		data, cd, b.Blank(MiB), vars, b.Blank(MiB)))))
	state := j.describe()
	if want := []transport.VMDisk{{Name: "data", Size: 2 * MiB, File: data}, {Name: "root", Size: MiB, File: root}}; !reflect.DeepEqual(state.Disks, want) {
		t.Errorf("got %+v, want %+v", state.Disks, want)
	}
	if len(state.Warnings) != 1 || !strings.Contains(state.Warnings[0], "UEFI variables in "+vars) {
		t.Errorf("the warnings are %q", state.Warnings)
	}
	if left := j.qemu.Leftovers(); left != "" {
		t.Errorf("a description has made %s", left)
	}

	j.open(j.qemu.URI + "?disk=root&disk=cd")
	if j.pass(instant); len(j.copies) != 2 {
		t.Errorf("the copies are %v", j.copies)
	}
	b.Same(cd, j.copies["cd"])

	j.open(j.qemu.URI + "?disk=spare")
	_, err := j.Begin(ctx, j.next(instant))
	j.fails(err, transport.ErrUnusable, "no device")

	j.open(j.qemu.URI + "?disk=typo")
	_, err = j.Describe(ctx)
	j.fails(err, transport.ErrUnusable, "no disk typo; it has cd, data, .*root")
}

func TestADiskThatOthersMayWriteToIsNotTracked(t *testing.T) {
	b := testbed.Parallel(t)
	j := newJob(b, b.QEMU(strings.Fields("-S -blockdev node-name=n,driver=file,filename="+b.Blank(MiB)+" -device virtio-blk-pci,id=d,drive=n,share-rw=on")))
	j.pass(live)
	if d, next := j.describe().Disks[0], j.begin(live).Disks[0]; d.Untracked == "" || next.Bitmap != "" {
		t.Fatalf("got %+v and %+v", d, next)
	}
}

func TestAVMThatIsMigratingIsLeftAlone(t *testing.T) {
	j, _, _ := twoDisks(testbed.Parallel(t), testbed.Deaf, "-incoming", "defer")
	_, err := j.Begin(ctx, j.next(live))
	j.fails(err, transport.ErrBusy, "inmigrate")
}

func TestAnIOThreadIsRefusedWhereReadingWouldCrashQEMU(t *testing.T) {
	b := testbed.Parallel(t)
	disk := b.Bootable(b.Dense(diskBytes), testbed.Counting)
	j := newJob(b, b.QEMU(strings.Fields("-object iothread,id=t -blockdev node-name=n,driver=file,filename="+disk+" -device virtio-blk-pci,id=d,drive=n,iothread=t")))
	j.qemu.AwaitWrites()
	if pass, err := j.Begin(ctx, j.next(instant)); err != nil {
		j.fails(err, transport.ErrUnusable, "9.0 or later for a VM with an iothread")
	} else {
		j.finish(pass)
	}
	j.qemu.AwaitWrites()
}

func TestALibvirtDomainIsRefused(t *testing.T) {
	e, _ := transport.ParseEndpoint([]string{"libvirt://web"})
	if _, err := transport.OpenVM(e, transport.VMConfig{Job: "job"}); !errors.Is(err, transport.ErrUnusable) {
		t.Fatalf("got %v", err)
	}
}
