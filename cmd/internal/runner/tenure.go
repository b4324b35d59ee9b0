package runner

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"nbdcpy/cmd/internal/control"
	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/export"
	"nbdcpy/cmd/internal/heap"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/metrics"
	"nbdcpy/cmd/internal/socket"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/units"
	"nbdcpy/journal"
	"nbdcpy/nbd"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// detachedConnectWithin bounds the time for which --detach keeps its caller waiting.
const detachedConnectWithin = 5 * time.Second

// tenure is the time for which this process holds a job. Fields that other
// goroutines read are set before those start, and not changed afterwards.
type tenure struct {
	*Runner
	work  Work
	began time.Time

	folder   *journal.Folder
	store    *journal.Store // until the session has it
	found    *journal.State // as it was opened; nil for a new job
	distrust error          // why the journal's commands must not be run
	job      journal.Job    // as this process means it
	decision recovery.Decision
	given    [2]journal.Disk // on the command line, for a job that exists
	vouched  bool            // for the destination, by naming it with a flag
	ends     [2]transport.Endpoint
	lock     *joblist.Lock

	session      *recovery.Session
	control      *control.Server
	export       *export.Export
	data         atomic.Pointer[status.DataMap]
	history      atomic.Pointer[[]journal.Note]
	verification *recovery.Report

	stopping   context.Context
	stop       context.CancelFunc
	signalCode *atomic.Int32

	listing listing
	// helpers are the goroutines that must end before the job is let go.
	helpers sync.WaitGroup
}

func (r *Runner) newTenure(work Work) *tenure {
	t := &tenure{Runner: r, work: work, began: time.Now()}
	t.stopping, t.stop = context.WithCancel(context.Background())
	t.history.Store(new([]journal.Note))
	t.signalCode = watchSignals(t.stop)
	return t
}

// run makes the engine and all around it, calls begin to give the session its
// job, and does the work.
func (t *tenure) run(begin func() error) (err error) {
	if threads := int(t.Flags.Threads); threads > 0 {
		runtime.GOMAXPROCS(min(threads, runtime.NumCPU()))
	}
	config, tuning := t.Flags.Settings(t.decision.Serves())
	t.Out.Debug("journal %s, options %v", t.folder.Dir(), t.job.Options)
	config.Endpoints, config.Dir, config.Bitmap = t.ends, t.job.Dir, t.decision.Bitmap
	config.ReadOnlyDestination, config.SharedDestination = !t.decision.Writes, t.job.Ranged
	engine, err := transport.New(config)
	if err != nil {
		return exit.Refuse("%w", err)
	}
	settings := recovery.Config{
		Engine: watchedEngine{engine, &t.data}, Folder: t.folder, Tuning: tuning, Noted: t.noted, Connected: t.connected, Approve: t.approve,
	}
	if t.Child != nil {
		settings.ConnectWithin = detachedConnectWithin
	}
	t.session = recovery.NewSession(settings)
	defer func() { err = errors.Join(err, t.session.Close(), engine.Close()) }()

	if t.decision.Serves() {
		if err := t.bind(); err != nil {
			return err
		}
		defer t.export.Close()
	}
	if address := t.Flags.Metrics; address != "" {
		server, err := metrics.Serve(address, t.status)
		if err != nil {
			return exit.Refuse("cannot serve --metrics: %w", err)
		}
		defer server.Close()
		t.Out.Debug("metrics at http://%s/metrics", server.Address())
	}
	defer context.AfterFunc(t.stopping, t.halt)()
	if err := begin(); err != nil {
		return err
	}
	if cloned := t.state().BytesWith(journal.Cloned); cloned > 0 && t.work.Verb == recovery.Sync {
		t.Out.Info("%s was copied by the filesystem and has no checksums, so it is compared with the source", units.Bytes(cloned))
	}
	report, err := t.session.Do(t.decision)
	if report.Finished {
		t.verification = &report
	}
	return err
}

func (t *tenure) bind() (err error) {
	flags := t.work.Export
	address := flags.Listen.URI
	if address == (nbd.URI{}) {
		address.Socket = filepath.Join(t.folder.Dir(), journal.ExportSocket)
	}
	t.export, err = export.Bind(export.Config{
		Address: address, ReadOnly: flags.ReadOnly, Insecure: flags.Insecure,
		Trouble: func(err error) { t.Out.Warn("the export lost a client: %v", err) },
	})
	if err != nil {
		return exit.Refuse("cannot listen on %s: %w", address, err)
	}
	if len(address.Socket) > socket.MaxPath {
		t.Out.Warn("the export's path is too long for a socket address: clients must use a relative path, or give --listen a shorter one")
	}
	return nil
}

// listen opens the control socket. The session must be able to say how far the job is.
func (t *tenure) listen() {
	var err error
	if t.control, err = control.Listen(t.folder.Dir(), t); err != nil {
		t.Out.Warn("status, stop and throttle will not reach this process: %v", err)
	}
}

// noted runs on the loop's goroutine. It folds the note as the journal will, so
// that log can show an outage while it lasts.
func (t *tenure) noted(note journal.Note) {
	t.Out.Note(note)
	heard := journal.State{History: *t.history.Load()}
	heard.Apply(&journal.Event{Kind: journal.Remark, Note: &note})
	t.history.Store(new(heard.History))
}

// connected runs on the loop's goroutine.
func (t *tenure) connected() {
	if t.export != nil {
		t.export.Open(t.session.State().Job, t.session.Submit)
		t.Out.Info("serving at %s", t.export.Address())
	}
	heap.Settle()
	t.helpers.Go(func() {
		t.Out.Follow(t.status)
		if t.Child != nil {
			t.Out.Background(t.status())
			t.Out.Detach(func() io.Writer { return t.Child.Ready(filepath.Join(t.folder.Dir(), journal.DetachedLog)) })
		}
	})
}

func (t *tenure) halt() {
	if t.export != nil {
		t.export.Drain(t.session.Stop)
	} else {
		t.session.Stop()
	}
}

// Stop implements control.Job.
func (t *tenure) Stop() { t.stop() }

// SetRate implements control.Job.
func (t *tenure) SetRate(bytesPerSecond int64) { t.session.SetRate(bytesPerSecond) }

// Snapshot implements control.Job.
func (t *tenure) Snapshot() *status.Snapshot {
	process := status.Process{PID: os.Getpid(), Progress: t.session.Progress(), History: *t.history.Load()}
	if t.export != nil {
		process.Listen, process.Clients = t.export.Address(), t.export.Clients()
	}
	return status.Take(t.folder.Dir(), t.state(), t.data.Load(), &process)
}

func (t *tenure) status() status.Status { return t.Snapshot().Status }

// state is the job as far as it is known, even before it is in the journal.
func (t *tenure) state() *journal.State {
	if t.session != nil {
		if state := t.session.State(); state != nil {
			return state
		}
	}
	if t.found != nil {
		return t.found
	}
	return &journal.State{Job: t.job}
}

// watchedEngine tells the picture of the disk where data goes, because the
// journal's checksums, which also know, belong to the loop.
type watchedEngine struct {
	transport.Engine
	data *atomic.Pointer[status.DataMap]
}

func (e watchedEngine) Submit(ops []transport.Op) {
	e.Engine.Submit(ops)
	for i := range ops {
		if data := e.data.Load(); ops[i].Kind == transport.Write && data != nil {
			data.Wrote(ops[i].Offset)
		}
	}
}
