package recovery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"syscall"
	"time"

	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// The pauses between attempts to reach a VM.
const (
	firstVMPause = 250 * time.Millisecond
	maxVMPause   = 8 * time.Second
)

// patiently repeats a call to the VM for as long as its failure may pass by itself, and gives any other its class.
func (p *pilot) patiently(ctx context.Context, call func() error) error {
	began := p.now()
	for pause := firstVMPause; ctx.Err() == nil; pause = min(2*pause, maxVMPause) {
		err := call()
		switch limit := cmp.Or(p.within, p.tuning.GiveUpAfter); {
		case err == nil:
			if p.within = 0; pause > firstVMPause {
				p.note("reconnected", "the VM answers again")
			}
			return nil
		case ctx.Err() != nil:
			return scheduler.ErrStopped
		case errors.Is(err, transport.ErrPassLost), errors.Is(err, transport.ErrBusy):
			return err
		case errors.Is(err, fs.ErrNotExist):
			return vmGone(err)
		case errors.Is(err, syscall.EKEYREJECTED), limit > 0 && p.now().Sub(began) >= limit:
			return unfinished("cannot reach the VM: %v", err)
		case errors.Is(err, transport.ErrUnusable), errors.Is(err, transport.ErrRejected), errors.Is(err, transport.ErrProtocol):
			return reclassify(ErrRefused, err)
		case pause == firstVMPause:
			p.note("waiting", "for the VM: %v", err)
		}
		_ = p.sleep(ctx, pause) // the loop sees ctx
	}
	return scheduler.ErrStopped
}

// look asks how the VM is now.
func (p *pilot) look(ctx context.Context) (seen transport.VMState, err error) {
	err = p.patiently(ctx, func() (err error) {
		seen, err = p.vm.Describe(ctx)
		return err
	})
	return seen, err
}

// vmGone is not waited out, since only a person starts a QEMU again.
func vmGone(why error) error { return unfinished("the VM is not running: %v", why) }

func unfinished(format string, args ...any) error {
	return scheduler.Classify(scheduler.ErrUnfinished, fmt.Errorf(format, args...))
}

// sleep returns scheduler.ErrStopped as soon as ctx ends.
func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return scheduler.ErrStopped
	case <-time.After(d):
		return nil
	}
}
