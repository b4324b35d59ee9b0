package recovery

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// The third gate, for a group: are all copies there at once, of an instant that has
// held to the end? Only this file makes a group's Report that is sealed.

// passSeal is what the gate has found of a pass.
type passSeal struct {
	whole     bool
	stayedOff bool
}

// answers reports whether the pass is the one that was asked for.
func (s passSeal) answers(record *journal.Group) bool {
	return s.whole && (s.stayedOff || !record.Move.Asked)
}

// sealPass follows the last job's own seal. The others have left their destinations
// since, and two names that lead to one disk show only now.
func (p *pilot) sealPass(ctx context.Context, pass *transport.VMPass) (seal passSeal, err error) {
	for i := range len(pass.Disks) - 1 {
		if err := p.disks.recall(ctx, i); err != nil {
			return seal, err
		}
	}
	if _, err = p.find(ctx); err == nil && pass.Off && p.record.Move.Asked {
		err = p.patiently(ctx, func() (err error) {
			seal.stayedOff, err = p.vm.StayedOff(ctx, pass.Number)
			return err
		})
	}
	seal.whole = err == nil
	return seal, err
}

// succeed ends a request with the pass that answers it.
func (p *pilot) succeed(ctx context.Context, seal passSeal) (Report, error) {
	if err := p.save(func(g *journal.Group) { g.Asked, g.Move.Done = false, g.Move.Asked }); err != nil {
		return Report{}, err
	}
	if p.record.Move.Done {
		p.leave(ctx)
	}
	return Report{sealed: seal.answers(p.record)}, nil
}

// leave takes the bitmaps out of a VM that has moved.
func (p *pilot) leave(ctx context.Context) {
	if err := p.vm.Remove(ctx); err != nil && !errors.Is(err, fs.ErrNotExist) {
		p.note("warning", "the job's bitmaps may be left in the VM, and forget removes them: %v", err)
	}
}

// sealFinished is for a group that has nothing left to do. The old VM may be long gone, which takes nothing from its copy.
func (p *pilot) sealFinished(ctx context.Context) (Report, error) {
	for i := range p.record.Members {
		if err := p.disks.recall(ctx, i); err != nil {
			return Report{}, err
		}
	}
	if !p.record.Move.Done {
		return Report{sealed: true}, nil
	}
	switch seen, err := p.vm.Describe(ctx); {
	case ctx.Err() != nil:
		return Report{}, scheduler.ErrStopped
	case err != nil:
		p.note("warning", "cannot tell whether the guest has stayed off since the copy: %v", err)
	case seen.Guest != transport.GuestOff:
		return Report{}, scheduler.Classify(ErrOutdated, differs("the job was complete on %s, but the old VM has been started since",
			p.record.Completed.Local().Format(time.DateTime)))
	default:
		p.leave(ctx)
	}
	return Report{sealed: true}, nil
}

// sealVerified follows a verification of every job. Copies that are each right may yet be of different instants.
func sealVerified(state *GroupState, report Report, damaged error) (Report, error) {
	switch {
	case damaged != nil:
		return report, damaged
	case !state.Finished():
		return report, unfinished("what is confirmed is right, but a pass over the VM is unfinished")
	}
	report.sealed = true
	return report, nil
}
