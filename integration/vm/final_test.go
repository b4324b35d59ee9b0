package vm

import (
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestFinalEndsWithTheGuestOffAndItsLastState(t *testing.T) {
	m := newMachine(t, testbed.Counting)
	m.copy(testbed.OK, "--final").Says("moved in .* downtime")
	m.moved()
	if vm := m.status().VM; vm.Final != "done" || vm.DowntimeSeconds <= 0 {
		t.Errorf("the status has %+v", vm)
	}
	m.Run(testbed.OK, "resume")
	m.qemu.Do("system_reset", nil)
	m.Until("the reset", func() bool { return m.qemu.State() != "shutdown" })
	m.qemu.Do("cont", nil)
	m.Run(testbed.Differs, "resume").Says("started since")
}

func TestAGuestThatStaysOnIsLeftRunning(t *testing.T) {
	m := newMachine(t, testbed.Deaf)
	m.copy(testbed.Unfinished, "--final", "--give-up-after=8s").Says("still on")
	if state := m.qemu.State(); state != "running" {
		t.Errorf("the guest is in the state %s", state)
	}
	m.noInstant()
	m.Run(testbed.Unfinished, "status", "--wait")
	m.Run(testbed.OK, "sync")
	if final := m.status().VM.Final; final != "" {
		t.Errorf("a plain sync leaves --final at %q", final)
	}
}

func TestTheGuestStaysOnUntilTheLastPassWouldFit(t *testing.T) {
	m := newMachine(t, testbed.Counting)
	p := m.Start("run", "--final", "--max-downtime=1ms", m.qemu.URI, m.to)
	m.Await(p, "several passes", func(s testbed.Status) bool { return s.Pass >= 4 })
	m.Run(testbed.OK, "stop")
	p.Expect(testbed.Unfinished).Says(`--max-downtime \w+ would fit`)
	m.qemu.AwaitWrites()
	m.Run(testbed.OK, "resume", "--max-downtime=1m")
	m.moved()
}

// inLastPass returns a move whose guest is off, with most of a slow last pass to go.
func inLastPass(m *machine) *testbed.Process {
	m.copy(testbed.OK)
	m.write("data", 1, MiB, 12*MiB)
	m.qemu.Do("set-action", testbed.Args{"shutdown": "pause"})
	m.qemu.Do("system_powerdown", nil)
	m.Until("the guest to be off", func() bool { return m.qemu.State() == "shutdown" })
	p := m.Start("sync", "--final", slow, "-C1")
	m.Await(p, "the last pass", func(s testbed.Status) bool { return s.Pass == 2 && 2*MiB <= s.ReadBytes && s.ReadBytes < diskBytes })
	return p
}

func TestALastPassDoesNotCountIfTheGuestComesBack(t *testing.T) {
	m := newMachine(t, testbed.Counting)
	p := inLastPass(m)
	m.qemu.Do("system_reset", nil)
	m.Until("the reset", func() bool { return m.qemu.State() != "shutdown" })
	m.qemu.Do("cont", nil)
	m.qemu.AwaitWrites()
	m.Run(testbed.OK, "throttle", "0")
	p.Expect(testbed.Unfinished).Says("has not stayed off")
	m.qemu.AwaitWrites()
	m.Run(testbed.OK, "resume", "--rate=0")
	m.moved()
}

func TestAMoveThatIsKilledInItsLastPassIsResumed(t *testing.T) {
	m := newMachine(t, testbed.Counting)
	inLastPass(m).Kill()
	m.Run(testbed.OK, "resume", "--rate=0")
	m.moved()
}
