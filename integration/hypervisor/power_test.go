package hypervisor

import (
	"testing"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/transport"
)

func (j *job) shutDown() {
	j.Helper()
	j.qemu.Until("the guest to be off", func() bool {
		j.Must(j.Shutdown(ctx))
		return j.describe().Guest == transport.GuestOff
	})
}

func (j *job) stayedOff(want bool) {
	j.Helper()
	if got, err := j.StayedOff(ctx, j.last); err != nil || got != want {
		j.Fatalf("StayedOff is %v, want %v: %v", got, want, err)
	}
}

func TestTheLastPassCountsOnlyIfTheGuestStayedOff(t *testing.T) {
	j, _, _ := twoDisks(testbed.Parallel(t), testbed.Counting)
	j.begin(live)
	j.stayedOff(false)
	j.shutDown()
	j.stayedOff(false)
	if pass := j.begin(live); !pass.Off {
		t.Fatalf("got %+v", pass)
	}
	j.stayedOff(true)

	j.qemu.Do("system_reset", nil)
	j.qemu.Until("the reset", func() bool { return j.qemu.State() != "shutdown" })
	j.stayedOff(false)
	j.qemu.Do("cont", nil)
	j.qemu.AwaitWrites()
	j.shutDown()
	j.stayedOff(false)

	j.begin(instant)
	j.stayedOff(true)
	j.qemu.Do("blockdev-add", Args{"driver": "file", "node-name": "new", "filename": j.Blank(diskBytes)})
	j.qemu.Do("device_add", Args{"driver": "virtio-blk-pci", "id": "added", "drive": "new"})
	j.stayedOff(false)
}

func TestAGuestThatDoesNotListenKeepsRunning(t *testing.T) {
	j, _, _ := twoDisks(testbed.Parallel(t), testbed.Deaf)
	j.Must(j.Shutdown(ctx))
	j.Must(j.Shutdown(ctx))
	if j.leavesNothing(); j.qemu.State() != "running" {
		t.Fatalf("the guest is %s", j.qemu.State())
	}
}

// askWhilePaused has QEMU told to stay, and then takes that back. A paused guest is not sent the button.
func (j *job) askWhilePaused() {
	j.qemu.Do("stop", nil)
	j.Must(j.Shutdown(ctx))
	j.Must(j.CancelShutdown(ctx))
	j.qemu.Do("cont", nil)
	for range 3 {
		j.qemu.AwaitWrites()
	}
}

func TestQEMUEndsWithItsGuestAgainOnceWeGiveUp(t *testing.T) {
	j, _, _ := twoDisks(testbed.Parallel(t), testbed.Counting)
	j.askWhilePaused()
	j.qemu.Do("system_powerdown", nil)
	j.qemu.Expect(0)
}

func TestAQEMUThatWasStartedToStayStillDoes(t *testing.T) {
	j, _, _ := twoDisks(testbed.Parallel(t), testbed.Counting, "-no-shutdown")
	j.askWhilePaused()
	j.qemu.Do("system_powerdown", nil)
	j.qemu.Until("the guest to be off", func() bool { return j.qemu.State() == "shutdown" })
}
