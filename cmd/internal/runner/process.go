package runner

import (
	"context"
	"os"
	"path/filepath"
	"sync/atomic"

	"nbdcpy/cmd/internal/export"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/sense"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/units"
	"nbdcpy/journal"
	"nbdcpy/nbd"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// process is this process while it has a job. Fields that other
// goroutines read are set before those start, and not changed afterwards.
type process struct {
	*harness

	job     *recovery.Job
	found   *journal.State         // as it was loaded; nil for a new job
	given   [2]*transport.Endpoint // on the command line, for a job that exists
	pass    *recovery.Pass
	session *recovery.Session
	report  recovery.Report

	export *export.Export
	data   atomic.Pointer[status.DataMap]
}

func (r *Runner) newProcess() *process { return &process{harness: r.newHarness()} }

// run carries out the pass, unless planning it has failed.
func (p *process) run(err error) error {
	if err == nil {
		err = (&sense.Command{
			Flags: p.Flags, Memory: p.Memory, Work: p.Work, Pass: p.pass, Found: p.found, Distrust: p.job.Distrust(), Warn: p.Out.Warn,
		}).Check()
	}
	if err != nil {
		return err
	}
	p.Out.Debug("journal %s, options %v", p.job.Dir(), p.pass.Decision.Job.Options)
	settings := p.settings(p.pass.Decision.Job.Options, p.pass.Decision.Serves())
	settings.Ready, settings.Wrote, settings.Connected, settings.Approve = p.ready, p.wrote, p.connected, p.enlist
	defer p.engage()()
	p.report, err = p.pass.Run(settings)
	return err
}

// ready puts everything around the session, before that opens a disk.
func (p *process) ready(session *recovery.Session) error {
	p.session = session
	if p.Work.Serves(&p.pass.Decision) {
		if err := p.bind(); err != nil {
			return err
		}
	}
	if err := p.serveMetrics(p.status); err != nil {
		return err
	}
	detach := context.AfterFunc(p.stopping, p.halt)
	p.closers = append([]func(){func() { detach() }}, p.closers...)
	if p.found != nil {
		_ = p.enlist(&p.found.Job) // it has warned
		if cloned := p.found.BytesWith(journal.Cloned); cloned > 0 && p.Work.Verb == recovery.Sync && len(p.Work.Lists.Changed) == 0 && p.Work.Bitmap == "" {
			p.Out.Info("%s was copied by the filesystem or taken on a list's word and has no checksums, so it is compared with the source", units.Bytes(cloned))
		}
	}
	if !p.jobless() {
		p.listen(p.job.Dir(), p)
	}
	return nil
}

// jobless reports whether the command is a dry run, or a comparison of two disks.
func (p *process) jobless() bool { return p.Work.DryRun || p.job != nil && p.job.Dir() == "" }

// bind takes the export's address. A dry run only tries it, unless it is in the journal's folder, which may not exist.
func (p *process) bind() error {
	flags := p.Work.Export
	address := flags.Listen.URI
	if address == (nbd.URI{}) {
		address.Socket = filepath.Join(p.job.Dir(), journal.ExportSocket)
	}
	config := export.Config{
		Address: address, Owner: flags.ListenOwner, InJournal: filepath.Dir(address.Socket) == p.job.Dir(),
		ReadOnly: flags.ReadOnly, Insecure: flags.Insecure, Warn: p.Out.Warn,
	}
	if p.Work.DryRun && config.InJournal {
		return config.Check()
	}
	bound, err := export.Bind(config)
	if err == nil && p.Work.DryRun {
		bound.Close()
	} else if err == nil {
		p.export, p.closers = bound, append(p.closers, bound.Close)
	}
	return err
}

// enlist sees the job with its final range, just before it begins to write.
func (p *process) enlist(job *journal.Job) error {
	if p.found == nil {
		p.data.Store(status.NewDataMap(*job))
	}
	if !p.pass.Recorded() {
		return nil
	}
	return p.list(joblist.Entry{Dir: p.job.Dir(), Job: *job, Served: p.pass.Decision.Intent.Kind == journal.Served}, p.found == nil)
}

func (p *process) wrote(offset int64) {
	if data := p.data.Load(); data != nil {
		data.Wrote(offset)
	}
}

func (p *process) connected() {
	if p.Work.DryRun {
		return
	}
	if p.export != nil {
		p.export.Open(p.session.State().Job, p.session.Submit, p.session.Progress().Sides[transport.Destination].Volatile)
		p.Out.Info("serving at %s", p.export.Address())
	}
	p.follow(p.job.Dir(), p.status)
}

func (p *process) halt() {
	if p.export != nil {
		p.export.Drain(p.session.Stop)
	} else {
		p.session.Stop()
	}
}

// SetRate implements control.Job.
func (p *process) SetRate(bytesPerSecond int64) { p.session.SetRate(bytesPerSecond) }

// Snapshot implements control.Job.
func (p *process) Snapshot() *status.Snapshot {
	process := status.Process{PID: os.Getpid(), Progress: p.session.Progress(), History: *p.history.Load()}
	if transport.Budgeted(p.pass.Ends) != [2]bool{} {
		process.Sharing = new(p.sharing.status())
	}
	if p.export != nil {
		process.Listen, process.Clients = p.export.Address(), p.export.Clients()
	}
	return status.Take(p.job.Dir(), p.state(), p.data.Load(), &process)
}

func (p *process) status() status.Status { return p.Snapshot().Status }

// state is the job as the pass has it, even before it is in the journal.
func (p *process) state() *journal.State {
	if p.session != nil {
		if state := p.session.State(); state != nil {
			return state
		}
	}
	if p.found != nil {
		return p.found
	}
	return &journal.State{Job: p.pass.Decision.Job}
}
