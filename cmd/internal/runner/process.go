package runner

import (
	"context"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"nbdcpy/cmd/internal/control"
	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/export"
	"nbdcpy/cmd/internal/heap"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/metrics"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/sense"
	"nbdcpy/cmd/internal/signals"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/units"
	"nbdcpy/journal"
	"nbdcpy/nbd"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// detachedConnectWithin bounds the time for which --detach keeps its caller waiting.
const detachedConnectWithin = 5 * time.Second

// umask can only be read by setting it, so that is done before any goroutine makes a file.
var umask = func() fs.FileMode {
	mask := syscall.Umask(0o077)
	syscall.Umask(mask)
	return fs.FileMode(mask)
}()

// process is this process while it has a job. Fields that other
// goroutines read are set before those start, and not changed afterwards.
type process struct {
	*Runner
	began   time.Time
	listing joblist.Listing

	job     *recovery.Job
	found   *journal.State         // as it was loaded; nil for a new job
	given   [2]*transport.Endpoint // on the command line, for a job that exists
	pass    *recovery.Pass
	session *recovery.Session
	report  recovery.Report

	sharing sharing
	control *control.Server
	export  *export.Export
	data    atomic.Pointer[status.DataMap]
	history atomic.Pointer[[]journal.Note]

	stopping   context.Context
	stop       context.CancelFunc
	signalCode *atomic.Int32
	// closers follow the pass, and helpers are the goroutines that must end before the job is let go.
	closers []func()
	helpers sync.WaitGroup
}

func (r *Runner) newProcess() *process {
	p := &process{Runner: r, began: time.Now(), listing: joblist.Listing{List: r.List, Warn: r.Out.Warn}}
	p.stopping, p.stop = context.WithCancel(context.Background())
	p.history.Store(new([]journal.Note))
	p.signalCode = signals.Watch(p.stop)
	return p
}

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
	if threads := int(p.Flags.Threads); threads > 0 {
		runtime.GOMAXPROCS(min(threads, runtime.NumCPU()))
	}
	p.Out.Debug("journal %s, options %v", p.job.Dir(), p.pass.Decision.Job.Options)
	settings := recovery.Settings{Ready: p.ready, Wrote: p.wrote, Noted: p.noted, Connected: p.connected, Approve: p.enlist}
	settings.Transport, settings.Tuning = p.Flags.Settings(p.pass.Decision.Serves())
	settings.Transport.Remote, settings.Transport.StateDir = p.Flags.Remote.Settings(), p.List.Root()
	settings.Transport.ImageOptions = p.pass.Decision.Job.Options[options.ImageOptionsKey]
	settings.Transport.Mode = options.ModeIn(p.pass.Decision.Job.Options)
	settings.Transport.Remote.Notice = func(line string) { p.Out.Info("%s", line) }
	settings.Transport.Budget = &p.sharing.budget
	defer p.sharing.follow(p.Flags.BWLimit, p.Flags.Yield)()
	if p.Child != nil {
		settings.ConnectWithin = detachedConnectWithin
	}
	p.report, err = p.pass.Run(settings)
	for _, closer := range p.closers {
		closer()
	}
	return err
}

// ready puts everything around the session, before that opens a disk.
func (p *process) ready(session *recovery.Session) (err error) {
	p.session = session
	if p.Work.Serves(&p.pass.Decision) {
		if err := p.bind(); err != nil {
			return err
		}
	}
	if address := p.Flags.Metrics; address != "" {
		server, err := metrics.Serve(address, p.status)
		if err != nil {
			return exit.Refuse("cannot serve --metrics: %w", err)
		}
		p.closers = append(p.closers, server.Close)
		p.Out.Debug("metrics at http://%s/metrics", server.Address())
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
		if p.control, err = control.Listen(p.job.Dir(), p); err != nil {
			p.Out.Warn("status, stop and throttle will not reach this process: %v", err)
		}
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
	entry := joblist.Entry{Dir: p.job.Dir(), Job: *job, Served: p.pass.Decision.Intent.Kind == journal.Served, Used: p.began}
	// A journal in the state folder can be found through the list alone.
	if err := p.listing.Enlist(entry, p.found == nil); err != nil && p.found == nil && p.List.Keeps(entry.Dir) {
		return exit.Refuse("cannot list the job: %w; give --journal DIR", err)
	}
	return nil
}

func (p *process) wrote(offset int64) {
	if data := p.data.Load(); data != nil {
		data.Wrote(offset)
	}
}

// noted folds the note as the journal will, so that log can show an outage while it lasts.
func (p *process) noted(note journal.Note) {
	p.Out.Note(note)
	heard := journal.State{History: *p.history.Load()}
	heard.Apply(&journal.Event{Kind: journal.Remark, Note: &note})
	p.history.Store(new(heard.History))
}

func (p *process) connected() {
	if p.Work.DryRun {
		return
	}
	if p.export != nil {
		p.export.Open(p.session.State().Job, p.session.Submit, p.session.Progress().Sides[transport.Destination].Volatile)
		p.Out.Info("serving at %s", p.export.Address())
	}
	heap.Settle()
	p.helpers.Go(func() {
		p.Out.Follow(p.status)
		if p.Child != nil {
			p.Out.Background(p.status())
			p.Out.Detach(func() io.Writer { return p.Child.Ready(filepath.Join(p.job.Dir(), journal.DetachedLog)) })
		}
	})
}

func (p *process) halt() {
	if p.export != nil {
		p.export.Drain(p.session.Stop)
	} else {
		p.session.Stop()
	}
}

// Stop implements control.Job.
func (p *process) Stop() { p.stop() }

// SetRate implements control.Job.
func (p *process) SetRate(bytesPerSecond int64) { p.session.SetRate(bytesPerSecond) }

// Share implements control.Job.
func (p *process) Share(to control.Sharing) { p.sharing.change(to) }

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
