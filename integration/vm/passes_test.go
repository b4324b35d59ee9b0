package vm

import (
	"os"
	"path/filepath"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestEachPassIsOneInstantOfAllDisks(t *testing.T) {
	m := newMachine(t, testbed.Counting)
	p := m.midway()
	m.qemu.AwaitWrites()
	m.Run(testbed.OK, "throttle", "0")
	p.Expect(testbed.OK)
	first := m.oneInstant()
	if info, err := os.Stat(m.copyOf("data")); err != nil || info.Mode() != 0o600 {
		t.Errorf("the copy is %v, %v", info, err)
	}
	m.noInstant()

	m.write("data", 7, 9*MiB, 4*KiB)
	m.Run(testbed.OK, "sync", "--rate=0")
	s := m.status()
	if m.oneInstant() <= first || s.ReadBytes > 3*MiB {
		t.Errorf("the second pass is no later instant, or has read %d bytes", s.ReadBytes)
	}
	if s.State != "complete" || s.Pass != 2 || s.SizeBytes != 2*diskBytes || s.ConfirmedBytes != s.SizeBytes ||
		len(s.Disks) != 2 || s.Disks[1].Name != "data" || s.Disks[1].SizeBytes != diskBytes {
		t.Errorf("the status is %+v", s)
	}
	m.Run(testbed.OK, "resume").Says("already complete")
	m.Run(testbed.OK, "log").Says("data: completed pass 2", "completed pass 2 of the VM")
	m.Run(testbed.OK, "forget")
	m.clean()
	m.qemu.AwaitWrites()
	if testbed.Exists(m.Journal) {
		t.Error("the journal is left")
	}
}

func TestAJobWithoutAJournalLeavesNothingInTheVM(t *testing.T) {
	m := newMachine(t, testbed.Deaf)
	m.Journal = ""
	m.copy(testbed.OK)
	m.same()
	m.clean()
	m.Run(testbed.NoJob, "sync")
	m.copy(testbed.OK, "--detach")
	m.Run(testbed.OK, "status", "--wait").Says("complete")
	m.clean()
}

func TestAStoppedPassGivesUpItsInstantAndResumeTakesAnother(t *testing.T) {
	m := newMachine(t, testbed.Counting)
	m.copy(testbed.OK, "--detach", slow, "-C1")
	m.Until("a part to be confirmed", func() bool { return m.Status().ConfirmedBytes > 0 })
	m.Run(testbed.OK, "stop").Says("resume")
	m.noInstant()
	m.Run(testbed.Unfinished, "status", "--wait")
	m.Run(testbed.Unfinished, "verify", "--rate=0")
	m.qemu.AwaitWrites()
	m.Run(testbed.OK, "resume", "--rate=0", "--detach")
	m.Run(testbed.OK, "status", "--wait")
	m.oneInstant()
}

func TestAKilledPassGoesOnAtItsOwnInstant(t *testing.T) {
	m := newMachine(t, testbed.Counting)
	m.midway().Kill()
	then := m.Count(m.disks["boot"])
	m.qemu.AwaitWrites()
	m.Run(testbed.OK, "resume", "--rate=0")
	if m.oneInstant() > then || m.status().Pass != 1 {
		t.Error("the pass was begun anew")
	}
}

func TestARestartOfQEMUMeansAPassByChecksums(t *testing.T) {
	m := newMachine(t, testbed.Deaf)
	p := m.midway()
	m.qemu.Kill()
	p.Expect(testbed.Unfinished).Says("not running")
	for _, verb := range []string{"resume", "sync"} {
		m.qemu.Kill()
		m.Spoil(m.disks["boot"], 100*KiB)
		m.qemu.Start()
		m.Run(testbed.OK, verb, "--rate=0")
		m.same()
	}
}

func TestALostInstantIsReplacedAndKeepsTheChanges(t *testing.T) {
	m := newMachine(t, testbed.Deaf)
	m.copy(testbed.OK)
	m.write("boot", 1, MiB, 12*MiB)
	m.write("data", 2, 5*MiB, 4*KiB)
	p := m.Start("sync", slow, "-C1")
	m.Await(p, "a part to be written", func(s testbed.Status) bool { return s.Pass == 2 && partlyWritten(s) })
	m.write("boot", 3, MiB, 4*KiB)
	m.qemu.Do("nbd-server-stop", nil)
	m.Run(testbed.OK, "throttle", "0")
	p.Expect(testbed.OK).Says("pass 2 cannot be finished")
	m.same()
	if read := m.status().Disks[1].ReadBytes; read > MiB {
		t.Errorf("%d bytes of data were read", read)
	}
}

func TestAResizedDiskIsCopiedOrRefused(t *testing.T) {
	m := newMachine(t, testbed.Deaf)
	m.copy(testbed.OK)
	m.qemu.Do("block_resize", testbed.Args{"device": "data", "size": 5 * MiB})
	m.Run(testbed.Differs, "sync").Says("data has shrunk", "sync --restart")
	m.qemu.Do("block_resize", testbed.Args{"device": "data", "size": 20 * MiB})
	m.write("data", 1, 18*MiB, 4*KiB)
	m.Run(testbed.OK, "sync").Says("data.* all of it is compared")
	m.same()
}

func TestVerifyFindsDamageInAnyDiskAndSyncMendsIt(t *testing.T) {
	m := newMachine(t, testbed.Deaf)
	m.copy(testbed.OK)
	m.Run(testbed.OK, "verify")
	m.Spoil(m.copyOf("data"), 3*MiB)
	p := m.Start("verify", slow)
	m.Await(p, "the verification", func(s testbed.Status) bool { return s.Pending == "verify" })
	p.Kill()
	m.Run(testbed.Differs, "resume", "--rate=0").Says("data: .*differs", "offset 19922944", "nbdcpy sync")
	m.Run(testbed.Differs, "status", "--wait")
	m.Run(testbed.OK, "sync")
	m.same()
}

func TestAVMOnAnotherHostGoesToImages(t *testing.T) {
	m := newMachine(t, testbed.Deaf)
	m.copy(testbed.OK, "--ssh", "ssh -F "+m.SSHD("127.0.0.1").Config, "--source-host", "far", "-O", "qcow2")
	m.write("boot", 1, 2*MiB, 4*KiB)
	m.Run(testbed.OK, "sync")
	for name, disk := range m.disks {
		m.Tool("qemu-img", "compare", "-U", "-f", "raw", "-F", "qcow2", disk, m.copyOf(name))
	}
	m.Run(testbed.Refused, "sync", "--journal", filepath.Join(m.Journal, "disk-0")).Says("one disk of a VM")
	m.Run(testbed.OK, "forget")
	m.clean()
}
