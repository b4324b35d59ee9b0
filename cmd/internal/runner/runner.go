// Package runner wires one process to one job, or to the group of a VM's jobs. Package recovery has the job's life,
// and around that the runner puts the signals, control socket, job list, metrics and export.
package runner

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"nbdcpy/cmd/internal/advice"
	"nbdcpy/cmd/internal/detach"
	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/export"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/query"
	"nbdcpy/cmd/internal/report"
	"nbdcpy/cmd/internal/sense"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/journal"
	"nbdcpy/recovery"
)

// Runner holds what a command line says about the process. Its methods must be
// called on one goroutine, which runs the job's loop.
type Runner struct {
	Flags  *options.Process
	Work   *options.Work
	Memory options.Memory
	List   joblist.List
	Out    *report.Reporter
	// Child is set in a process that has been detached.
	Child *detach.Child
}

// Create makes a job and works on it. With --resume it may find it made.
func (r *Runner) Create(flags *options.NewJob) report.Outcome {
	if flags.Source.IsVM() {
		g := &groupProcess{harness: r.newHarness()}
		return g.finish(g.create(flags))
	}
	p := r.newProcess()
	return p.finish(p.create(flags))
}

func (p *process) create(flags *options.NewJob) error {
	spec := flags.Spec()
	if err := sense.CheckNew(flags); err != nil {
		return err
	}
	twin, err := p.openFor(&spec, flags, p.open)
	switch {
	case err != nil:
		return err
	case !p.job.Exists():
	case !flags.Resume && !flags.Restart:
		return p.refuseJob(twin)
	case flags.Resume:
		p.announce(twin)
		return p.continueSame(&spec, flags)
	default:
		p.announce(twin)
		spec.Unnamed = twin.Job != nil
	}
	return p.start(spec, flags)
}

// openFor takes the folder that was named, else that of the job of these disks and this range, else a new one.
func (h *harness) openFor(spec *recovery.Spec, flags *options.NewJob, open func(dir string, create bool) error) (twin query.Choice, err error) {
	if named := h.Flags.Journal.Journal; named != "" {
		if named, err = query.Folder(named); err == nil {
			err = open(named, true)
		}
		return twin, err
	}
	if !flags.Source.IsStream() && !flags.Destination.IsStream() {
		if twin = query.Twin(h.List, spec); twin.Job != nil {
			return twin, open(twin.Dir, true)
		}
	}
	if err = open(h.List.JournalFor(spec.Job.ID), true); errors.Is(err, journal.ErrForeign) {
		err = exit.Advise(err, "The journal cannot be kept in "+text.Quote(h.List.Root())+". Give --journal DIR, or set XDG_STATE_HOME.")
	}
	return twin, err
}

// refuseJob turns down a new job because the folder holds one.
func (p *process) refuseJob(twin query.Choice) error {
	dir, err := p.job.Dir(), p.job.Close() // to be able to look at it
	p.job = nil
	return errors.Join(p.refuseTaken(dir, twin), err)
}

func (h *harness) refuseTaken(dir string, twin query.Choice) error {
	refusal := exit.Refuse("%q already holds a job", dir)
	if twin.Job != nil {
		refusal = exit.Refuse("the job in %q has the same disks and range", dir)
	}
	return exit.Advise(refusal, advice.WaysOn(dir, query.HoldsWrites(h.List, dir))...)
}

// continueSame is --resume on a folder that holds a job.
func (p *process) continueSame(spec *recovery.Spec, flags *options.NewJob) error {
	if err := p.load(); err != nil {
		return err
	}
	if job := &p.found.Job; query.Difference(job, spec) != "" {
		return exit.Advise(exit.Refuse("the job in %q has another %s", p.job.Dir(), query.Difference(job, spec)),
			fmt.Sprintf("It copies %s to %s.", job.Disks[0].Name, job.Disks[1].Name),
			"Use another --journal. For a server that has moved, use resume with --source or --destination.",
			advice.StartAgain(p.job.Dir(), p.found.HasClientWrites()))
	}
	return p.goOn(options.Moves{Source: flags.Source, Destination: flags.Destination}, false)
}

// Compare checks two disks against each other, and leaves no job.
func (r *Runner) Compare(flags *options.NewJob) report.Outcome {
	p := r.newProcess()
	err := p.open("", false)
	switch {
	case r.Work.Check.Repair:
		err = exit.Refuse("--repair is for a job: sync SRC DST writes what differs")
	case r.Memory.Typed("journal"):
		err = exit.Refuse("verify SRC DST has no job: leave out --journal, or leave out SRC and DST")
	case err == nil:
		err = p.start(flags.Spec(), flags)
	}
	return p.finish(err)
}

// Continue works on a job that exists.
func (r *Runner) Continue(moves options.Moves) report.Outcome {
	p := r.newProcess()
	// The rule is stricter with whatever would spoil a job that it was not meant for.
	rule := query.Newest
	if r.Work.Verb == recovery.Resume {
		rule = query.Unfinished
	} else if moves.Source.Given || moves.Destination.Given || r.Work.Lists.Given() {
		rule = query.Undoubted
	}
	choice, err := query.Find(r.List, r.Flags.Journal.Journal, rule)
	if p.announce(choice); err == nil && journal.IsGroup(choice.Dir) {
		g := &groupProcess{harness: p.harness}
		return g.finish(g.goOn(choice.Dir))
	} else if err == nil {
		err = p.open(choice.Dir, false)
	}
	if err == nil {
		err = p.load()
	}
	if err == nil {
		err = p.goOn(moves, moves.Destination.Given)
	}
	if entry, _ := r.List.Get(choice.Dir); errors.Is(err, journal.ErrNoJob) && entry.Epitaph != nil {
		err = exit.Advise(err, "That job is complete. It ran without --journal, so its journal was removed.")
	}
	return p.finish(err)
}

func (h *harness) announce(choice query.Choice) {
	if choice.Job != nil {
		h.Out.Info("taking %s", choice)
	}
}

func (p *process) open(dir string, create bool) (err error) {
	p.job, err = recovery.Open(recovery.Options{Dir: dir, Create: create, Scratch: p.Work.DryRun, Roster: &p.listing, Unshared: umask})
	return adviseIfBusy(dir, err)
}

func adviseIfBusy(dir string, err error) error {
	if errors.Is(err, journal.ErrBusy) {
		return exit.Advise(err, "Wait for it, or end it with stop. To look at it: "+text.Command("status", "--journal", dir))
	}
	return err
}

func (p *process) load() error {
	store, err := p.job.Load()
	switch entry, _ := p.List.Get(p.job.Dir()); {
	case errors.Is(err, journal.ErrDamaged):
		return exit.Advise(err, "Nothing was written.", advice.StartAgain(p.job.Dir(), entry.Served))
	case errors.Is(err, journal.ErrStorage):
		return &exit.Advice{Err: err, Next: text.Command("resume", "--journal", p.job.Dir())}
	case err != nil:
		return err
	}
	p.found = store.State()
	p.history.Store(new(slices.Clip(p.found.History)))
	data, err := status.ReadDataMap(store)
	p.data.Store(data)
	return err
}

// start makes the first pass of a new job.
func (p *process) start(spec recovery.Spec, flags *options.NewJob) error {
	request, err := p.request(spec.Job.Options)
	if err == nil {
		p.pass, err = p.job.Start(request, spec, flags.Ends())
	}
	return p.run(err)
}

// goOn makes a pass of the job that load has found. vouched says that its destination was named by a flag.
func (p *process) goOn(moves options.Moves, vouched bool) error {
	request, err := p.request(p.found.Job.Options)
	if p.given, request.Vouched = moves.Given(&p.found.Job), vouched; err == nil {
		here, _ := os.Getwd() // as for a new job
		p.pass, err = p.job.Continue(request, p.given, here)
	}
	return p.run(err)
}

func (p *process) request(remembered map[string]string) (recovery.Request, error) {
	request, err := p.Work.Request(p.Memory, remembered, p.found != nil && p.found.Course.Hash.Algorithm != "")
	if err != nil {
		return request, exit.Refuse("%w", err)
	}
	if flags := p.Work.Export; flags != nil && p.Memory.Given("listen") && !p.Memory.Given("listen-owner") && !export.HasOwner(flags.Listen.URI) {
		flags.ListenOwner = ""
		delete(request.Options, "listen-owner")
	}
	p.Out.SetLogFormat(p.Flags.LogFormat)
	return request, nil
}
