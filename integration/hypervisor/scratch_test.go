package hypervisor

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/transport"
)

func freeBytes(b *testbed.Bed, folder string) int64 {
	var fs unix.Statfs_t
	b.Must(unix.Statfs(folder, &fs))
	return int64(fs.Bavail) * fs.Bsize
}

func TestAFullScratchFolderBreaksTheInstantAndNotTheGuest(t *testing.T) {
	j, _, data := twoDisks(testbed.Parallel(t), testbed.Counting)
	j.config.Scratch = j.Mount("-t", "tmpfs", "-o", "size=8m", "none")
	j.open(j.qemu.URI)
	j.pass(instant)
	pass := j.begin(instant)
	if names, _ := os.ReadDir(j.config.Scratch); len(names) > 0 {
		t.Errorf("the scratch files have names: %v", names)
	}
	filler := j.config.Scratch + "/filler"
	_ = os.WriteFile(filler, make([]byte, 8*MiB), 0o600)
	j.qemu.Write("data", 1, MiB, 512*KiB)
	j.qemu.AwaitWrites()
	j.isLost(pass.Number, "scratch file was full")
	j.read(pass)

	_, err := j.Begin(ctx, j.next(instant))
	j.fails(err, transport.ErrUnusable, "no space.*--scratch")
	j.Must(os.Remove(filler))
	j.qemu.Do("stop", nil)
	j.pass(instant)
	j.Same(data, j.copies["data"])
	j.qemu.Do("cont", nil)
	j.leavesNothing()
	j.Until("the room to be free", func() bool { return freeBytes(j.Bed, j.config.Scratch) == 8*MiB })
}

func TestAScratchFileLeavesRoomForTheDiskBesideIt(t *testing.T) {
	b := testbed.Parallel(t)
	folder := b.Mount("-t", "tmpfs", "-o", "size=12m", "none")
	disk := folder + "/disk"
	b.Tool("cp", b.Bootable(b.Dense(8*MiB), testbed.Counting), disk)
	b.Must(os.Truncate(disk, 16*MiB))
	j := newJob(b, b.QEMU(testbed.Drive("d", "raw", disk)))
	j.begin(instant)
	for at := int64(MiB); at < 8*MiB; at += 256 * KiB {
		j.qemu.Write("d", 1, at, 256*KiB)
	}
	j.isLost(1, "scratch file was full")
	j.qemu.Write("d", 2, 8*MiB, 3*MiB/2)
	j.qemu.AwaitWrites()
}

func TestAnInstantOutlastsTheWholeDiskBeingOverwritten(t *testing.T) {
	j, _, data := twoDisks(testbed.Parallel(t), testbed.Deaf)
	then, pass := j.Clone(data), j.begin(instant)
	j.qemu.Write("data", 1, 0, diskBytes)
	j.finish(pass)
	j.Same(then, j.copies["data"])
}

func TestAnInstantOfAHugeDiskKeepsItsEnd(t *testing.T) {
	b := testbed.Parallel(t)
	const size = 5*testbed.TiB + 512
	disk := b.Path(".qcow2")
	b.Tool("qemu-img", "create", "-f", "qcow2", disk, "5497558139392")
	j := newJob(b, b.QEMU(testbed.Drive("d", "qcow2", disk), []string{"-S"}))
	j.qemu.Write("d", 1, size-512, 512)
	pass := j.begin(instant)
	j.qemu.Write("d", 2, size-512, 512)
	b.Tool("qemu-io", "-r", "-f", "raw", "-c", "read -P 1 5497558138880 512", pass.Disks[0].Endpoint.Words()[0])
}
