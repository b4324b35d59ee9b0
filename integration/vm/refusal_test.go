package vm

import (
	"os"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestARefusedVMLeavesNoJobAndNoCopy(t *testing.T) {
	m := newMachine(t, testbed.Deaf)
	m.Run(testbed.Refused, "run", m.qemu.URI, m.copyOf("boot")).Says("boot: 16 MiB", "data: 16 MiB", `\{disk\}`)
	for _, flag := range []string{"--length=1M", "--verify", "--fill-bad", "--dry-run", "--max-downtime=1s"} {
		m.copy(testbed.Refused, flag)
	}
	m.Run(testbed.Refused, "serve", m.qemu.URI, m.to)
	m.Run(testbed.Refused, "run", "--final", m.disks["data"], m.copyOf("boot"))
	m.Run(testbed.Unreachable, "run", m.qemu.URI+".absent", m.to)
	m.Must(os.WriteFile(m.copyOf("data"), []byte("precious"), 0o600))
	m.copy(testbed.Refused, "--no-clobber").Says("data: .*exists")
	if testbed.Exists(m.Journal) || testbed.Exists(m.copyOf("boot")) {
		t.Error("a journal or a copy is left")
	}
	m.clean()
}

func TestTwoDestinationsThatAreOneDiskDoNotSucceed(t *testing.T) {
	m := newMachine(t, testbed.Deaf)
	m.Must(os.WriteFile(m.copyOf("boot"), nil, 0o600))
	m.Must(os.Link(m.copyOf("boot"), m.copyOf("data")))
	m.copy(testbed.Differs)
	m.noInstant()
}

func TestOtherDisksAreRefusedUntilTheJobIsMadeAnew(t *testing.T) {
	m := newMachine(t, testbed.Deaf)
	m.copy(testbed.OK)
	unchanged := m.Watch(m.copyOf("boot"), m.copyOf("data"))
	m.disks["more"] = m.Dense(MiB)
	m.qemu.Do("blockdev-add", testbed.Args{"node-name": "added", "driver": "file", "filename": m.disks["more"]})
	m.qemu.Do("device_add", testbed.Args{"driver": "virtio-blk-pci", "id": "more", "drive": "added"})
	m.Run(testbed.Differs, "sync").Says("disks are now boot, data, more")
	unchanged()
	m.copy(testbed.Refused).Says("already holds a job")
	m.Run(testbed.OK, "sync", "--restart", m.qemu.URI, m.to)
	m.same()
	if written := m.status().WrittenBytes; written != MiB {
		t.Errorf("%d bytes were written", written)
	}
	m.Run(testbed.OK, "forget")
	m.clean()
}

func TestAnotherVMAtTheSameMonitorIsRefused(t *testing.T) {
	m := newMachine(t, testbed.Deaf)
	m.copy(testbed.OK)
	unchanged := m.Watch(m.copyOf("boot"), m.copyOf("data"))
	m.qemu.Kill()
	other := m.QEMU(testbed.Drive("boot", "raw", m.Bootable(m.Dense(diskBytes), testbed.Deaf)), testbed.Drive("data", "raw", m.Dense(diskBytes)))
	m.Must(os.Rename(other.Socket, m.qemu.Socket))
	m.Run(testbed.Differs, "sync").Says("boot is now kept in")
	m.Run(testbed.Differs, "resume")
	unchanged()
}
