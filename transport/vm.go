package transport

import (
	"context"
	"time"

	"nbdcpy/transport/internal/driver"
)

// VM is a virtual machine as a source of passes, for one job. It is not a driver: a pass
// outlasts connections and processes, and gives an ordinary Endpoint for each disk.
//
// Passes count from 1. Whatever is made in the hypervisor is named for VMConfig.Job and the
// pass's number, so the caller need only record those before it calls. Any call may be repeated,
// by this process or a later one, also if it has failed halfway. Calls come one at a time.
//
// An error has one of these marks, or else may pass by itself, as when the link is cut, QEMU is
// not running, or its monitor is taken. No call waits for that: the caller tries again.
//
//   - ErrPassLost: begin another pass.
//   - ErrBusy: somebody else's NBD server, job or backup is in the way. It has been left alone.
//   - ErrUnusable, ErrRejected, ErrProtocol: trying again will not help.
//
// An error that is also fs.ErrNotExist says that no QEMU listens at the monitor's socket.
type VM interface {
	// Describe changes nothing.
	Describe(ctx context.Context) (VMState, error)

	// Begin starts a pass, and from then on records the guest's writes for the next. It first
	// ends any earlier pass that stands, and keeps that one's record of changes. If the pass
	// stands already, Begin is Find. Otherwise its endpoints differ from all that were ever
	// given, even for this number. So once a pass has been read from, ask Find, and not Begin.
	Begin(ctx context.Context, request PassRequest) (VMPass, error)

	// Find returns what Begin returned, if all of that can still be read, and otherwise
	// ErrPassLost. Ask it whenever a pass's endpoint fails: an export that is gone is ErrRejected, or seems
	// to be a lost link. Ask it also after the last read: an instant whose scratch file has run out of room
	// goes on answering, with later bytes. What was read of it is an instant only if Find succeeds afterwards.
	Find(ctx context.Context, pass int64) (VMPass, error)

	// End takes a pass's endpoints away, and frees its scratch files. The pass may be lost, or never
	// have begun. Complete says that every disk's copy is durable, and has been recorded as such: the
	// changes since earlier passes are then dropped. Otherwise those since this one are.
	End(ctx context.Context, pass int64, complete bool) error

	// Changed returns, by the disk's name, the bytes that a pass with this Since would
	// have to read now. A disk whose changes are not known is left out.
	Changed(ctx context.Context, since int64) (map[string]int64, error)

	// Shutdown presses the guest's power button, unless it is off, and returns at once. The disks
	// and their changes stay within reach once it is off, which Describe tells. Nothing ever forces
	// the guest, and one that is paused does not hear the button.
	Shutdown(ctx context.Context) error

	// CancelShutdown has the hypervisor treat a power-off as it did before Shutdown.
	// It cannot take the press back.
	CancelShutdown(ctx context.Context) error

	// StayedOff reports whether the guest was off when the pass began, is off now, and has the same
	// disks, to which nothing has written since. Ask it after the last read, and before End.
	// A pass that does not stand gives ErrPassLost.
	StayedOff(ctx context.Context, pass int64) (bool, error)

	// Remove takes away all that the job has made, and includes CancelShutdown. It
	// never ends QEMU. A later pass is still right, and goes by checksums.
	Remove(ctx context.Context) error

	// Close ends the login, if there is one. It changes nothing in the VM.
	Close() error
}

// ErrPassLost marks a pass of a VM that cannot be finished, because its instant or its exports are gone.
var ErrPassLost = driver.ErrPassLost

// VMConfig says for whom a VM is opened, and how it is reached.
type VMConfig struct {
	// Job is the ID of the job or group. It may be any text but the empty one.
	Job string
	// Scratch is the folder on the VM's host in which an instant keeps what the
	// guest overwrites. Empty is beside each disk, or /var/tmp for one that is no file.
	Scratch string
	// Dir and Remote are as in Config. Of Remote, only what concerns the login counts.
	Dir    string
	Remote Remote
	// Timeout is the silence allowed of the hypervisor or the link. Zero is 30 s.
	Timeout time.Duration
}

// Guest is what a VM's guest is doing.
type Guest uint8

// The states of a guest.
const (
	GuestRunning Guest = iota + 1
	GuestPaused        // or asleep, crashed or not yet started: it may have writes in its memory
	GuestOff
)

// VMState describes a VM at one moment. Its texts are safe to show.
type VMState struct {
	Guest Guest
	// Life differs for each QEMU process, and is empty if that cannot be told. It is
	// for messages: Begin and Find see for themselves what a restart has taken.
	Life string
	// Disks are those that the endpoint names, or else all but CD-ROMs, firmware and read-only
	// ones. They are sorted by name. It is ErrUnusable if one that is named is absent, or if there are none.
	Disks []VMDisk
	// Warnings say what does not travel with these disks, such as UEFI variables.
	Warnings []string
}

// VMDisk is a disk as its guest sees it.
type VMDisk struct {
	// Name has only ASCII letters, digits and "-._", and starts with a letter or a digit.
	Name string
	Size int64
	// File says where the hypervisor keeps it, for a person.
	File string
	// Untracked says why every pass has to go by checksums. It is empty if changes can be tracked.
	Untracked string
}

// PassRequest asks a VM for a pass over all of its VMState.Disks.
type PassRequest struct {
	// Number is higher than that of any earlier pass of the job.
	Number int64
	// Since is the last pass that was complete, or 0 if there is none.
	Since int64
	// Live reads the disks as they change, and needs no scratch file. The copy is then of no one
	// moment, unless the guest stays off, and what is read twice may differ. A later pass since this
	// one puts that right. Without Live, the pass is one instant of all disks.
	Live bool
}

// VMPass is a pass that stands.
type VMPass struct {
	PassRequest
	// Off says that the guest was off when it began.
	Off bool
	// Disks are sorted by name. They are those that the VM had at that
	// moment, so the caller must hold their names and sizes against the job's.
	Disks []PassDisk
}

// PassDisk is one disk of a pass.
type PassDisk struct {
	Name string
	Size int64
	// Endpoint is a read-only NBD export, on the VM's host. It leads to this pass or to nothing.
	Endpoint Endpoint
	// Bitmap is for Config.Bitmap, and covers every change since pass Since began. If it is
	// empty, the whole disk must be read, and Unknown says why, unless Since is 0.
	Bitmap, Unknown string
}
