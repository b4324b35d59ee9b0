package transport

import (
	"cmp"
	"context"
	"errors"
	"time"

	"nbdcpy/nbd"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far"
	"nbdcpy/transport/internal/far/ssh"
	"nbdcpy/transport/internal/pace"
	"nbdcpy/transport/internal/vm"
	"nbdcpy/transport/internal/vm/qemu"
)

const defaultVMTimeout = 30 * time.Second

// OpenVM returns the VM of an endpoint that IsVM. Nothing is touched before its first call.
func OpenVM(e Endpoint, config VMConfig) (VM, error) {
	address, is := e.vmAddress()
	if !is || config.Job == "" {
		return nil, errors.New("only a VM can be opened, and only for a job")
	}
	settings := vm.Settings{Address: address.String(), Job: config.Job, Scratch: []byte(config.Scratch), Timeout: cmp.Or(config.Timeout, defaultVMTimeout)}
	machine, err := openMachine(settings)
	if err != nil {
		return nil, err
	}
	if r := config.Remote; e.form == formFar {
		machine = &far.VM{Settings: settings, SSH: &ssh.Client{
			Host: e.host, Command: r.SSH, Dir: config.Dir, Timeout: settings.Timeout, Program: r.Program, Install: r.Install, Sudo: r.Sudo,
			Notice: r.Notice, Spawns: new(driver.SpawnCounter), Pacer: new(pace.Budget).NewPacer(),
		}}
	}
	return &openVM{machine, e}, nil
}

// openMachine chooses what answers for a VM of this host.
func openMachine(settings vm.Settings) (vm.Machine, error) {
	address, err := vm.ParseAddress(settings.Address)
	if err != nil {
		return nil, err
	}
	if address.Scheme == vm.Libvirt {
		return nil, driver.Markf(ErrUnusable, "this version of nbdcpy cannot copy a libvirt domain by itself: docs/running-vm.md has the steps")
	}
	return qemu.New(address, settings), nil
}

// openVM puts the methods of VM to a machine, and makes its answers safe.
type openVM struct {
	machine  vm.Machine
	endpoint Endpoint
}

func (v *openVM) do(ctx context.Context, call vm.Call) (vm.Answer, error) {
	a, err := v.machine.Do(ctx, call)
	if err != nil {
		return vm.Answer{}, cmp.Or(ctx.Err(), err)
	}
	if err := a.Check(call); err != nil {
		return vm.Answer{}, err
	}
	return a, nil
}

func (v *openVM) run(ctx context.Context, call vm.Call) error {
	_, err := v.do(ctx, call)
	return err
}

func (v *openVM) Describe(ctx context.Context) (VMState, error) {
	a, err := v.do(ctx, vm.Call{Verb: vm.Describe})
	state := VMState{Guest: Guest(a.State.Guest), Life: driver.Text(a.State.Life)}
	for _, d := range a.State.Disks {
		state.Disks = append(state.Disks, VMDisk{Name: d.Name, Size: d.Size, File: driver.Text(d.File), Untracked: driver.Text(d.Untracked)})
	}
	for _, line := range a.State.Warnings {
		state.Warnings = append(state.Warnings, driver.Text(line))
	}
	return state, err
}

func (v *openVM) Begin(ctx context.Context, request PassRequest) (VMPass, error) {
	return v.pass(ctx, vm.Call{Verb: vm.Begin, Request: vm.Request(request)})
}

func (v *openVM) Find(ctx context.Context, pass int64) (VMPass, error) {
	return v.pass(ctx, vm.Call{Verb: vm.Find, Request: vm.Request{Number: pass}})
}

func (v *openVM) pass(ctx context.Context, call vm.Call) (VMPass, error) {
	a, err := v.do(ctx, call)
	if err != nil {
		return VMPass{}, err
	}
	pass := VMPass{PassRequest: PassRequest(a.Pass.Request), Off: a.Pass.Off}
	for _, d := range a.Pass.Disks {
		words := []string{nbd.URI{Socket: a.Pass.Socket, Export: d.Export}.String()}
		e, err := ParseEndpoint(words)
		if v.endpoint.form == formFar {
			e, err = onHost(v.endpoint.host, words)
		}
		if err != nil {
			return VMPass{}, driver.Mark(err, ErrProtocol)
		}
		pass.Disks = append(pass.Disks, PassDisk{Name: d.Name, Size: d.Size, Endpoint: e, Bitmap: d.Bitmap, Unknown: driver.Text(d.Unknown)})
	}
	return pass, nil
}

func (v *openVM) End(ctx context.Context, pass int64, complete bool) error {
	return v.run(ctx, vm.Call{Verb: vm.End, Request: vm.Request{Number: pass}, Complete: complete})
}

func (v *openVM) Changed(ctx context.Context, since int64) (map[string]int64, error) {
	a, err := v.do(ctx, vm.Call{Verb: vm.Changed, Request: vm.Request{Since: since}})
	return a.Changed, err
}

func (v *openVM) Shutdown(ctx context.Context) error { return v.run(ctx, vm.Call{Verb: vm.Shutdown}) }

func (v *openVM) CancelShutdown(ctx context.Context) error {
	return v.run(ctx, vm.Call{Verb: vm.CancelShutdown})
}

func (v *openVM) StayedOff(ctx context.Context, pass int64) (bool, error) {
	a, err := v.do(ctx, vm.Call{Verb: vm.StayedOff, Request: vm.Request{Number: pass}})
	return a.StayedOff, err
}

func (v *openVM) Remove(ctx context.Context) error { return v.run(ctx, vm.Call{Verb: vm.Remove}) }

func (v *openVM) Close() error { return v.machine.Close() }
