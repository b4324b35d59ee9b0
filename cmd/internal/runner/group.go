package runner

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"nbdcpy/cmd/internal/advice"
	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/query"
	"nbdcpy/cmd/internal/report"
	"nbdcpy/cmd/internal/sense"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/units"
	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/scheduler"
)

// privateMode is that of a VM's copies, unless --mode is given.
const privateMode = 0o600

// groupProcess is this process while it has the jobs of a VM's disks.
type groupProcess struct {
	*harness
	group  *recovery.Group
	found  recovery.GroupState // as it was loaded; without a Record for a new group
	with   recovery.GroupSettings
	report recovery.Report
	// recorded is the group as the work has found or made it, or nil before that.
	recorded *journal.Group
	rate     atomic.Int64
}

func (g *groupProcess) open(dir string, create bool) (err error) {
	g.group, err = recovery.OpenGroup(recovery.Options{Dir: dir, Create: create, Roster: &g.listing, Unshared: umask})
	return adviseIfBusy(dir, err)
}

func (g *groupProcess) create(flags *options.NewJob) error {
	if err := sense.CheckGroup(g.Memory, g.Flags, flags); err != nil {
		return err
	}
	spec := flags.Spec()
	twin, err := g.openFor(&spec, flags, g.open)
	switch {
	case err != nil:
		return err
	case !g.group.Exists():
	case !flags.Resume && !flags.Restart:
		return g.refuseTaken(g.group.Dir(), twin)
	case flags.Resume:
		g.announce(twin)
		return g.work(&spec)
	default:
		g.announce(twin)
	}
	request, err := g.prepare(spec.Job.Options)
	if err != nil {
		return err
	}
	defer g.engage()()
	g.report, err = g.group.Start(g.stopping, recovery.GroupSpec{
		Job: spec.Job, Source: flags.Source.Endpoint, Destinations: flags.Destinations, NoClobber: flags.NoClobber, MeantRaw: flags.Destination.FormatGiven,
	}, request, g.with)
	return err
}

func (g *groupProcess) goOn(dir string) error {
	if err := sense.CheckGroup(g.Memory, g.Flags, nil); err != nil {
		return err
	}
	if err := g.open(dir, false); err != nil {
		return err
	}
	return g.work(nil)
}

// work is on a group that exists. same, if set, has the disks that the command has named.
func (g *groupProcess) work(same *recovery.Spec) error {
	if err := g.group.Load(); errors.Is(err, journal.ErrDamaged) {
		return exit.Advise(err, "Nothing was written.", advice.StartAgain(g.group.Dir(), false))
	} else if err != nil {
		return err
	}
	g.found = g.group.Look()
	outline := status.Outline(&g.found)
	if job := &outline.Job; same != nil && query.Difference(job, same) != "" {
		return exit.Advise(exit.Refuse("the job in %q has another %s", g.group.Dir(), query.Difference(job, same)),
			fmt.Sprintf("It copies %s to %s.", job.Disks[0].Name, job.Disks[1].Name), "Use another --journal.", advice.StartAgain(g.group.Dir(), false))
	}
	g.history.Store(&outline.History)
	request, err := g.prepare(g.found.Record.Options)
	if err != nil {
		return err
	}
	defer g.engage()()
	g.report, err = g.group.Continue(g.stopping, request, g.with)
	return err
}

// prepare applies the options that the group remembers.
func (g *groupProcess) prepare(remembered map[string]string) (request recovery.GroupRequest, err error) {
	request.Verb = g.Work.Verb
	if request.Options, err = g.Memory.Merge(remembered); err != nil {
		return request, exit.Refuse("%w", err)
	}
	g.Out.SetLogFormat(g.Flags.LogFormat)
	g.with = recovery.GroupSettings{Settings: g.settings(request.Options, false), Recorded: g.ready, Foresaw: g.foresaw}
	g.with.Connected = func() { g.follow(g.group.Dir(), g.status) }
	g.with.Mode, g.with.MustCreate = g.with.Transport.Mode, g.with.Transport.ImageOptions != ""
	g.with.Transport.Mode = cmp.Or(g.with.Mode, privateMode)
	g.rate.Store(g.with.Tuning.Rate)
	if flags := g.Work.VM; flags != nil {
		request.Final, request.MaxDowntime, g.with.Scratch = flags.Final, time.Duration(flags.MaxDowntime), string(flags.Scratch)
	}
	return request, sense.CheckGroupRequest(g.Memory, &request, g.found.Record)
}

// ready puts everything around the group, before that makes anything in the VM.
func (g *groupProcess) ready(record *journal.Group) error {
	g.recorded = record
	sense.WarnOfGroup(g.Memory, g.Flags, record, g.Out.Warn)
	state := g.group.Look()
	if err := g.list(joblist.Entry{Dir: g.group.Dir(), Job: status.Outline(&state).Job}, g.found.Record == nil); err != nil {
		return err
	}
	g.listen(g.group.Dir(), g)
	return g.serveMetrics(g.status)
}

func (g *groupProcess) foresaw(o recovery.Outlook) {
	g.Out.Info("pass %d took %s; the guest changes %s/s, and the next pass should take no more than %s",
		g.group.Look().Record.Complete, units.Elapsed(o.Took), units.Bytes(o.ChangedBytesPerSecond), units.Elapsed(o.Takes))
}

// SetRate implements control.Job.
func (g *groupProcess) SetRate(bytesPerSecond int64) {
	g.rate.Store(bytesPerSecond)
	g.group.SetRate(bytesPerSecond)
}

// Snapshot implements control.Job.
func (g *groupProcess) Snapshot() *status.Snapshot {
	state := g.state()
	process := status.Process{PID: os.Getpid(), History: *g.history.Load(), Sharing: new(g.sharing.status())}
	process.Progress.Rate = g.rate.Load()
	return status.TakeGroup(g.group.Dir(), &state, &process)
}

func (g *groupProcess) status() status.Status { return g.Snapshot().Status }

// state is the group as the work has it, also if that has come to nothing.
func (g *groupProcess) state() recovery.GroupState {
	if state := g.group.Look(); state.Record != nil {
		return state
	}
	return recovery.GroupState{Record: g.recorded, Jobs: make([]*journal.State, len(g.recorded.Members))}
}

// finish lets go of the group, and only then tells those who wait for its end.
func (g *groupProcess) finish(err error) report.Outcome {
	g.helpers.Wait()
	err = exit.UnlessSealed(err, &g.report)
	var state recovery.GroupState
	if g.group != nil {
		state = g.group.Look()
		g.release(&state, err)
	}
	var outcome report.Outcome
	if g.report.Finished {
		outcome.Verification = &g.report
	}
	if g.recorded != nil && state.Record != nil {
		err = advice.ExplainGroup(err, g.group.Dir(), &state)
	} else if errors.Is(err, scheduler.ErrStopped) {
		err = fmt.Errorf("%w before anything was written", err)
	}
	outcome.Err, outcome.Elapsed = exit.AfterSignal(err, int(g.signalCode.Load())), time.Since(g.began)
	if g.recorded == nil {
		return outcome
	}
	final := status.TakeGroup(g.group.Dir(), new(g.state()), nil)
	if final.Ended(outcome.Err); g.control != nil {
		g.control.Finish(final)
	}
	if state.Record != nil {
		outcome.Status = &final.Status
	}
	if err == nil && !g.report.Finished {
		outcome.SummarizeGroup(g.found.Record != nil && !g.found.Record.Asked && g.found.Record.Begun == state.Record.Begun)
	}
	return outcome
}

// release closes the group, and removes one that has served its purpose, with what it has in the VM.
func (g *groupProcess) release(state *recovery.GroupState, err error) {
	removing := err == nil && g.List.Keeps(g.group.Dir())
	if removing {
		if err := g.group.Release(g.stopping, g.with); err != nil {
			g.Out.Warn("the job's bitmaps may be left in the VM, so its journal is kept for forget to remove them: %v", err)
			removing = false
		}
	}
	if g.control != nil {
		g.control.Unlisten()
	}
	var outline *journal.State
	if state.Record != nil {
		outline = status.Outline(state)
	}
	g.listing.Relist(outline, removing, g.Child == nil)
	letGo := g.group.Close
	if removing {
		letGo = g.group.Remove
	}
	if err := letGo(); err != nil {
		g.Out.Warn("cannot remove the journal: %v", err)
	}
}
