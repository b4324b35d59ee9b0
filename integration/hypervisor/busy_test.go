package hypervisor

import (
	"net"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/nbd"
	"nbdcpy/transport"
)

func TestAnInstantHoldsWhileItIsReadAndOverwrittenAtOnce(t *testing.T) {
	t.Parallel()
	const size = 16 * MiB
	for _, format := range []string{"raw", "qcow2"} {
		testbed.Case(t, format, func(b *testbed.Bed) {
			disk := b.Bootable(b.Mixed(size), testbed.Deaf)
			if format == "qcow2" {
				disk = qcow2(b, disk)
			}
			j := newJob(b, b.QEMU(testbed.Drive("d", format, disk)))
			for range 3 {
				then, pass, got := j.content("d", format, disk), j.begin(instant), b.Path(".img")
				reader := b.Launch(b.Command("nbdcopy", "--request-size=131072", pass.Disks[0].Endpoint.Words()[0], got))
				for n := 0; n < 50 || reader.Running(); n++ {
					how := []string{"aio_write -q -P 7", "aio_write -q -z -u", "discard -q"}[n%3]
					j.qemu.IO("d", "%s %d %d", how, 4*KiB+512*b.Rand.Int64N(2*15*KiB), 512*(1+b.Rand.Int64N(400)))
				}
				reader.Expect(0)
				b.Same(then, got)
				j.finish(pass)
				b.Same(then, j.copies["d"])
			}
		})
	}
}

// stall asks an export for more than a socket holds, and reads none of it.
func (j *job) stall(d transport.PassDisk) net.Conn {
	uri, err := nbd.ParseURI(d.Endpoint.Words()[0])
	j.Must(err)
	conn, err := net.Dial("unix", uri.Socket)
	j.Must(err)
	j.Cleanup(func() { conn.Close() })
	_, export, err := nbd.Handshake(conn, nbd.Options{Export: uri.Export})
	j.Must(err)
	_, err = conn.Write(export.AppendRequest(nil, nbd.Request{Command: nbd.CmdRead, Cookie: 1, Length: d.Size}))
	j.Must(err)
	_, err = conn.Read(make([]byte, 1))
	j.Must(err)
	return conn
}

func TestAReaderThatHasStalledHoldsUpTheEndAndNotTheGuest(t *testing.T) {
	j, _, _ := twoDisks(testbed.Parallel(t), testbed.Counting)
	reader := j.stall(j.begin(instant).Disks[1])
	j.qemu.Write("data", 1, MiB, 64*KiB)
	if err := j.End(ctx, 1, false); err != nil {
		j.fails(err, nil, "has stalled")
	}
	j.qemu.AwaitWrites()
	j.Must(reader.Close())
	j.leavesNothing()
}

func TestAnInstantOutlastsARebootAndLetsQEMUEnd(t *testing.T) {
	j, _, data := twoDisks(testbed.Parallel(t), testbed.Counting)
	j.qemu.Do("stop", nil)
	then, pass := j.Clone(data), j.begin(instant)
	j.qemu.Do("system_reset", nil)
	j.qemu.Until("the reset", func() bool { return j.qemu.State() == "prelaunch" })
	j.qemu.Do("cont", nil)
	j.qemu.AwaitWrites()
	j.read(pass)
	j.Same(then, j.copies["data"])
	j.qemu.Do("system_powerdown", nil)
	j.qemu.Expect(0)
}

func TestADiskThatIsUnpluggedLosesThePass(t *testing.T) {
	t.Parallel()
	for name, kind := range map[string]bool{"live": live, "instant": instant} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			j, _, _ := twoDisks(b, testbed.Deaf, strings.Fields(
				"-device virtio-scsi-pci -drive if=none,id=loose,format=raw,file="+b.Blank(MiB)+" -device scsi-hd,id=plug,drive=loose")...)
			j.begin(kind)
			j.qemu.Do("device_del", Args{"id": "plug"})
			j.Until("the disk to go", func() bool {
				state, _ := j.Describe(ctx)
				return len(state.Disks) == 2
			})
			j.isLost(1, "loose has been removed")
			j.leavesNothing()
		})
	}
}
