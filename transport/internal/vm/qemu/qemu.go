// Package qemu gives passes over the disks of a QEMU, through its monitor. docs/transport.md
// describes what it makes there. It keeps nothing between calls: each starts from what QEMU shows.
package qemu

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/vm"
	"nbdcpy/transport/internal/vm/qmp"
)

// Machine is a vm.Machine.
type Machine struct {
	address vm.Address
	names   names
	scratch string
	timeout time.Duration
}

// New touches nothing.
func New(address vm.Address, settings vm.Settings) *Machine {
	return &Machine{address, namesFor(settings.Job), string(settings.Scratch), settings.Timeout}
}

// Close has nothing to do, since the monitor is free for others between calls.
func (*Machine) Close() error { return nil }

// session is one call.
type session struct {
	*Machine
	*qmp.Monitor
	ctx context.Context
}

// Do carries out a call.
func (m *Machine) Do(ctx context.Context, call vm.Call) (vm.Answer, error) {
	monitor, err := qmp.Dial(ctx, m.address.Place, m.timeout)
	if errors.Is(err, fs.ErrNotExist) && call.Verb == vm.Remove {
		m.removeSockets(everyPass) // all else has gone with QEMU
	}
	if err != nil {
		return vm.Answer{}, err
	}
	defer monitor.Close()
	if err := need(monitor.Version, oldest, "to copy a VM"); err != nil {
		return vm.Answer{}, err
	}
	return (&session{m, monitor, ctx}).do(call)
}

func (s *session) do(call vm.Call) (a vm.Answer, err error) {
	switch call.Verb {
	case vm.Describe:
		a.State, err = s.describe()
	case vm.Begin:
		a.Pass, err = s.begin(call.Request)
	case vm.Find:
		a.Pass, _, err = s.find(call.Number)
	case vm.End:
		err = s.end(call.Number, call.Complete)
	case vm.Changed:
		a.Changed, err = s.changed(call.Since)
	case vm.Shutdown:
		err = s.shutdown()
	case vm.CancelShutdown:
		err = s.cancelShutdown()
	case vm.StayedOff:
		a.StayedOff, err = s.stayedOff(call.Number)
	case vm.Remove:
		err = s.remove()
	default:
		err = driver.Markf(driver.ErrProtocol, "a VM cannot be asked to %q", call.Verb)
	}
	return a, err
}
