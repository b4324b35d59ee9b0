package far

import (
	"context"
	"errors"
	"fmt"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far/ssh"
	"nbdcpy/transport/internal/far/wire"
	"nbdcpy/transport/internal/vm"
)

// VM is a vm.Machine on another host. All calls share one login, for as long as that lasts.
type VM struct {
	Settings vm.Settings
	SSH      *ssh.Client

	line *wire.Line // nil while there is no far end
}

// Do logs in again, once, if the login has been lost since the last call or during this one.
func (v *VM) Do(ctx context.Context, call vm.Call) (vm.Answer, error) {
	for mayRepeat := v.line != nil; ; mayRepeat = false {
		if v.line == nil {
			if err := v.login(ctx); err != nil {
				return vm.Answer{}, err
			}
		}
		frame, err := v.exchange(ctx, call)
		if err == nil {
			return v.read(frame)
		}
		if _ = v.Close(); !mayRepeat || ctx.Err() != nil || errors.Is(err, driver.ErrProtocol) {
			return vm.Answer{}, fmt.Errorf("lost the far end on %s: %w", v.SSH.Host, err)
		}
	}
}

// login ends the job's last far end for this VM, so that no call that was held up on its way is carried out later.
func (v *VM) login(ctx context.Context) error {
	stream, err := v.SSH.Login(ctx, ssh.Start)
	if err != nil {
		return err
	}
	greeting := wire.Greeting{VM: &v.Settings, Claims: []string{"VM of " + v.Settings.Job}, Grace: graceFor(v.Settings.Timeout)}
	if _, err := greet(ctx, stream, greeting); err != nil {
		return fmt.Errorf("the far end on %s has not started: %w", v.SSH.Host, err)
	}
	v.line = wire.NewLine(stream)
	return nil
}

func (v *VM) exchange(ctx context.Context, call vm.Call) (*wire.Frame, error) {
	v.line.Send(wire.Request, wire.Encode(call))
	return v.line.Receive(ctx, max(v.Settings.Timeout, time.Second))
}

func (v *VM) read(frame *wire.Frame) (vm.Answer, error) {
	switch frame.Type {
	case wire.Reply:
		return wire.Decode[vm.Answer](frame)
	case wire.Failed:
		return vm.Answer{}, fmt.Errorf("on %s: %w", v.SSH.Host, wire.DecodeError(frame))
	}
	_ = v.Close()
	return vm.Answer{}, wire.Violation("a frame answers nothing that was asked")
}

// Close ends the login, and with it the far end.
func (v *VM) Close() error {
	if v.line != nil {
		v.line.Close()
		v.line = nil
	}
	return nil
}
