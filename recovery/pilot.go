package recovery

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// A pass of a group goes in this order, and a crash may come between any two steps:
//
//	record it as begun → begin it in the VM → each job copies its disk → seal → record it as complete → end it in the VM
//
// So the VM has nothing that the record does not name, and drops changes only when no job needs them.

const (
	// maxLostPasses in a row end a request, since whatever loses them is likely to last.
	maxLostPasses = 3
	// watchEvery is the usual pilot.watch.
	watchEvery = 2 * time.Second
)

// copies are a group's jobs, by member.
type copies interface {
	// job returns nil for a member that has none.
	job(member int) *journal.State
	rehearse(ctx context.Context, member int, disk transport.PassDisk) error
	copy(ctx context.Context, member int, disk transport.PassDisk) error
	recall(ctx context.Context, member int) error
}

// pilot takes a group through the passes of one request. All that it does goes through these fields.
type pilot struct {
	vm      transport.VM
	disks   copies
	store   func(*journal.Group) error
	noted   func(journal.Note) // may be nil
	foresaw func(Outlook)
	now     func() time.Time
	sleep   func(context.Context, time.Duration) error
	tuning  scheduler.Tuning
	// within bounds the wait for the VM's first answer, unless it is 0.
	within time.Duration
	// watch is the pause between two looks for a pass that is being read.
	watch time.Duration

	// record is as stored, but for notes, which wait for the next change.
	record *journal.Group
	warned map[string]bool
	// wrote is set once a job has copied, and sawOff once the guest was seen to be off.
	wrote, sawOff bool
}

func (p *pilot) do(ctx context.Context, r GroupRequest) (Report, error) {
	p.record, p.warned = p.record.Clone(), map[string]bool{}
	if r.Verb != Sync && (!r.Final || p.record.Move.Done) && p.state().Finished() {
		return p.sealFinished(ctx)
	}
	if err := p.save(func(g *journal.Group) {
		if r.Verb == Sync || r.Final {
			g.Move.Asked = r.Final
		}
		if g.Move.Done {
			g.Move = journal.Move{Asked: g.Move.Asked}
		}
		g.Asked, g.Verifying, g.Error, g.Options = true, false, "", r.Options
	}); err != nil {
		return Report{}, err
	}
	report, err := p.passes(ctx, r)
	if err != nil {
		return Report{}, p.conclude(ctx, err)
	}
	return report, nil
}

func (p *pilot) state() *GroupState {
	state := &GroupState{Record: p.record}
	for i := range p.record.Members {
		state.Jobs = append(state.Jobs, p.disks.job(i))
	}
	return state
}

func (p *pilot) passes(ctx context.Context, r GroupRequest) (Report, error) {
	if !p.record.Move.Asked {
		if err := p.spareGuest(ctx); err != nil {
			return Report{}, err
		}
	}
	move := approach{limit: r.MaxDowntime}
	for lost, goesOn := 0, r.Verb != Sync; ; goesOn = false {
		began := p.now()
		pass, found, err := p.nextPass(ctx, goesOn)
		var seal passSeal
		if err == nil {
			seal, err = p.copyPass(ctx, &pass)
		}
		if errors.Is(err, transport.ErrPassLost) {
			if lost++; lost == maxLostPasses {
				return Report{}, unfinished("%d passes in a row were lost: %v", lost, err)
			}
			p.note("warning", "pass %d cannot be finished, so another takes its place: %v", p.record.Begun, err)
			continue
		}
		if lost = 0; err == nil {
			err = p.complete(ctx, began)
		}
		switch {
		case err != nil:
		case seal.answers(p.record):
			return p.succeed(ctx, seal)
		case p.sawOff:
			err = unfinished("the guest has not stayed off, so the copy is not its last state; resume asks it to shut down again")
		case !found: // a part of a pass says nothing of the time that one takes
			err = p.approach(ctx, &move, p.now().Sub(began))
		}
		if err != nil {
			return Report{}, err
		}
	}
}

// nextPass returns the pass that stands, if it is to go on and can, and otherwise a new one.
func (p *pilot) nextPass(ctx context.Context, goesOn bool) (pass transport.VMPass, found bool, err error) {
	// One that no job has entered may not have been admitted.
	if g := p.record; goesOn && g.Standing && g.Begun > g.Complete && p.state().InPass(0) {
		if pass, err = p.find(ctx); err == nil {
			p.note("started", "resumed pass %d of the VM", pass.Number)
			return pass, true, p.admitPass(&pass)
		} else if !errors.Is(err, transport.ErrPassLost) {
			return pass, false, err
		}
	}
	if err := p.endPass(ctx); err != nil {
		return pass, false, err
	}
	seen, err := p.look(ctx)
	if err == nil {
		err = p.admitVM(&seen)
	}
	if err != nil {
		return pass, false, err
	}
	p.note("started", "started pass %d of the VM", p.record.Begun+1)
	if err := p.save(func(g *journal.Group) {
		g.Begun, g.Standing = g.Begun+1, true
		for i := range g.Members {
			if g.Members[i].Before = 0; p.disks.job(i) != nil {
				g.Members[i].Before = p.disks.job(i).Job.Pass
			}
		}
		p.noteGuest(&g.Move, seen.Guest)
	}); err != nil {
		return pass, false, err
	}
	if err := p.patiently(ctx, func() (err error) {
		pass, err = p.vm.Begin(ctx, transport.PassRequest{Number: p.record.Begun, Since: p.record.Complete})
		return err
	}); err != nil {
		return pass, false, err
	}
	if err := p.admitPass(&pass); err != nil {
		return pass, false, err
	}
	return pass, false, p.admitFiles(&seen, &pass)
}

func (p *pilot) find(ctx context.Context) (pass transport.VMPass, err error) {
	err = p.patiently(ctx, func() (err error) {
		pass, err = p.vm.Find(ctx, p.record.Begun)
		return err
	})
	return pass, err
}

// copyPass has every job copy its disk, and seals the pass.
func (p *pilot) copyPass(ctx context.Context, pass *transport.VMPass) (passSeal, error) {
	err := p.watching(ctx, func(ctx context.Context) error {
		if err := p.beginPass(ctx, pass); err != nil {
			return err
		}
		for i, disk := range pass.Disks {
			if err := p.disks.copy(ctx, i, disk); err != nil {
				return err
			}
			p.wrote = true
		}
		return nil
	})
	if err != nil {
		return passSeal{}, err
	}
	return p.sealPass(ctx, pass)
}

// watching runs work that reads the pass, and ends it if the pass is lost. To a job, that looks like a lost link or a bad disk.
func (p *pilot) watching(ctx context.Context, work func(context.Context) error) error {
	lost := func() error {
		if _, err := p.vm.Find(ctx, p.record.Begun); errors.Is(err, transport.ErrPassLost) {
			return err
		} else if errors.Is(err, fs.ErrNotExist) {
			return vmGone(err)
		}
		return nil
	}
	working, stop := context.WithCancel(ctx)
	defer stop()
	verdict := make(chan error)
	go func() {
		var err error
		for err == nil && sleep(working, p.watch) == nil {
			err = lost()
		}
		stop()
		verdict <- err
	}()
	err := work(working)
	stop()
	why := <-verdict
	if err != nil && why == nil && ctx.Err() == nil {
		why = lost()
	}
	if why != nil {
		return why
	}
	return err
}

// complete follows the seal of a pass.
func (p *pilot) complete(ctx context.Context, began time.Time) error {
	p.note("complete", "completed pass %d of the VM in %s", p.record.Begun, p.now().Sub(began).Round(time.Millisecond))
	if err := p.save(func(g *journal.Group) { g.Complete, g.Completed = g.Begun, p.now() }); err != nil {
		return err
	}
	return p.endPass(ctx)
}

// endPass frees the VM of the instant that may stand.
func (p *pilot) endPass(ctx context.Context) error {
	if !p.record.Standing {
		return nil
	}
	if err := p.patiently(ctx, func() error { return p.end(ctx) }); err != nil {
		return err
	}
	return p.save(func(g *journal.Group) { g.Standing = false })
}

func (p *pilot) end(ctx context.Context) error {
	return p.vm.End(ctx, p.record.Begun, p.record.Complete == p.record.Begun)
}

// conclude records a failure. Nobody may come back for the instant, and the guest would pay for it, so that is given up.
func (p *pilot) conclude(ctx context.Context, err error) error {
	// After this, the stored record may be either of two, and they may disagree on which changes are needed.
	if errors.Is(err, errUnrecorded) {
		p.warnOfInstant(err)
		return err
	}
	if p.record.Standing {
		parting, cancel := context.WithTimeout(context.WithoutCancel(ctx), partingWithin)
		defer cancel()
		if failure := p.end(parting); failure == nil {
			p.record = p.record.Clone()
			p.record.Standing = false
		} else if !errors.Is(failure, fs.ErrNotExist) {
			p.warnOfInstant(failure)
		}
	}
	switch {
	case errors.Is(err, scheduler.ErrUnreachable) && p.state().started():
		err = reclassify(scheduler.ErrUnfinished, err)
	case errors.Is(err, ErrRefused) && p.wrote:
		err = reclassify(ErrUnworkable, err)
	}
	failure := ""
	if isStop(err) {
		p.note("stopped", "stopped on request")
	} else {
		failure = err.Error()
		p.note("failed", "%s", failure)
	}
	_ = p.save(func(g *journal.Group) { g.Error = failure }) // the request's own error says more
	return err
}

func (p *pilot) warnOfInstant(why error) {
	if p.record.Standing {
		p.note("warning", "the VM may go on filling the scratch files of pass %d, until resume or forget: %v", p.record.Begun, why)
	}
}

var errUnrecorded = errors.New("unrecorded")

// save changes the record, durably.
func (p *pilot) save(change func(*journal.Group)) error {
	record := p.record.Clone()
	change(record)
	if err := p.store(record); err != nil {
		return scheduler.Classify(errUnrecorded, err)
	}
	p.record = record.Clone()
	return nil
}

func (p *pilot) note(topic, format string, args ...any) {
	note := journal.Note{Time: p.now(), Topic: topic, Text: fmt.Sprintf(format, args...)}
	if p.record.Remark(note); p.noted != nil {
		p.noted(note)
	}
}

// warnOnce is for what would otherwise be said before every pass.
func (p *pilot) warnOnce(text string) {
	if !p.warned[text] {
		p.warned[text] = true
		p.note("warning", "%s", text)
	}
}
