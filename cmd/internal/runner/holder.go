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
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/units"
	"nbdcpy/journal"
	"nbdcpy/nbd"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// detachedConnectWithin bounds the time for which --detach keeps its caller waiting.
const detachedConnectWithin = 5 * time.Second

// holder is this process while it holds a job. Fields that other
// goroutines read are set before those start, and not changed afterwards.
type holder struct {
	*Runner
	work  Work
	began time.Time

	folder   *journal.Folder
	real     *journal.Folder // of which folder is a copy, in a dry run
	jobless  bool            // folder is in memory
	store    *journal.Store  // until the session has it
	found    *journal.State  // as it was opened; nil for a new job
	distrust error           // why the journal's commands must not be run
	job      journal.Job     // as this process means it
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
	dataBytes    int64 // that a dry run has found
	listsFitted  bool

	stopping   context.Context
	stop       context.CancelFunc
	signalCode *atomic.Int32

	listing listing
	// helpers are the goroutines that must end before the job is let go.
	helpers sync.WaitGroup
}

func (r *Runner) newHolder(work Work) *holder {
	h := &holder{Runner: r, work: work, began: time.Now()}
	h.stopping, h.stop = context.WithCancel(context.Background())
	h.history.Store(new([]journal.Note))
	h.signalCode = watchSignals(h.stop)
	return h
}

// run makes the engine and all around it, and calls work to give the session its job and do it.
func (h *holder) run(work func() (recovery.Report, error)) (err error) {
	if threads := int(h.Flags.Threads); threads > 0 {
		runtime.GOMAXPROCS(min(threads, runtime.NumCPU()))
	}
	config, tuning := h.Flags.Settings(h.decision.Serves())
	h.Out.Debug("journal %s, options %v", h.folder.Dir(), h.job.Options)
	config.Endpoints, config.Dir, config.Bitmap = h.ends, h.job.Dir, h.decision.Bitmap
	config.ReadOnlyDestination, config.SharedDestination = !h.decision.Writes, h.job.Ranged
	config.Remote, config.ReadOnlyDestination = h.remote(), config.ReadOnlyDestination || h.sparesImage()
	engine, err := transport.New(config)
	if err != nil {
		return exit.Refuse("%w", err)
	}
	settings := recovery.Config{
		Engine: watchedEngine{engine, &h.data}, Folder: h.folder, Tuning: tuning, Noted: h.noted, Connected: h.connected, Approve: h.approve,
		OpenedReadOnly: h.sparesImage(),
	}
	if h.Child != nil {
		settings.ConnectWithin = detachedConnectWithin
	}
	h.session = recovery.NewSession(settings)
	defer func() { err = errors.Join(err, h.session.Close(), engine.Close()) }()

	if h.decision.Serves() {
		if err := h.bind(); err != nil {
			return err
		}
		defer h.export.Close()
	} else if h.rehearsesServing() {
		if err := h.tryAddress(); err != nil {
			return err
		}
	}
	if address := h.Flags.Metrics; address != "" {
		server, err := metrics.Serve(address, h.status)
		if err != nil {
			return exit.Refuse("cannot serve --metrics: %w", err)
		}
		defer server.Close()
		h.Out.Debug("metrics at http://%s/metrics", server.Address())
	}
	defer context.AfterFunc(h.stopping, h.halt)()
	report, err := work()
	if err == nil && h.found == nil {
		if err := h.fitListsLate(); err != nil {
			return err
		}
	}
	if h.dataBytes = report.DataBytes; report.Finished {
		h.verification = &report
	}
	return err
}

// do carries out the decision, once the session has its job.
func (h *holder) do() (recovery.Report, error) {
	if cloned := h.state().BytesWith(journal.Cloned); cloned > 0 && h.work.Verb == recovery.Sync && h.work.changed == nil && h.work.Bitmap == "" {
		h.Out.Info("%s was copied by the filesystem or taken on a list's word and has no checksums, so it is compared with the source", units.Bytes(cloned))
	}
	return h.session.Do(h.decision)
}

func (h *holder) bind() (err error) {
	flags := h.work.Export
	address := flags.Listen.URI
	if address == (nbd.URI{}) {
		address.Socket = filepath.Join(h.folder.Dir(), journal.ExportSocket)
	}
	h.export, err = export.Bind(export.Config{Address: address, ReadOnly: flags.ReadOnly, Insecure: flags.Insecure, Warn: h.Out.Warn})
	return err
}

// listen opens the control socket. The session must be able to say how far the job is.
func (h *holder) listen() {
	if h.jobless {
		return
	}
	var err error
	if h.control, err = control.Listen(h.folder.Dir(), h); err != nil {
		h.Out.Warn("status, stop and throttle will not reach this process: %v", err)
	}
}

// noted runs on the loop's goroutine. It folds the note as the journal will, so
// that log can show an outage while it lasts.
func (h *holder) noted(note journal.Note) {
	h.Out.Note(note)
	heard := journal.State{History: *h.history.Load()}
	heard.Apply(&journal.Event{Kind: journal.Remark, Note: &note})
	h.history.Store(new(heard.History))
}

// connected runs on the loop's goroutine.
func (h *holder) connected() {
	if h.work.DryRun {
		return
	}
	if h.export != nil {
		h.export.Open(h.session.State().Job, h.session.Submit)
		h.Out.Info("serving at %s", h.export.Address())
	}
	if h.decision.Writes && !h.decision.Verifies() || h.decision.Copies() {
		h.List.Reinstate(h.folder.Dir()) // the journal has what the audit found
	}
	heap.Settle()
	h.helpers.Go(func() {
		h.Out.Follow(h.status)
		if h.Child != nil {
			h.Out.Background(h.status())
			h.Out.Detach(func() io.Writer { return h.Child.Ready(filepath.Join(h.folder.Dir(), journal.DetachedLog)) })
		}
	})
}

func (h *holder) halt() {
	if h.export != nil {
		h.export.Drain(h.session.Stop)
	} else {
		h.session.Stop()
	}
}

// Stop implements control.Job.
func (h *holder) Stop() { h.stop() }

// SetRate implements control.Job.
func (h *holder) SetRate(bytesPerSecond int64) { h.session.SetRate(bytesPerSecond) }

// Snapshot implements control.Job.
func (h *holder) Snapshot() *status.Snapshot {
	process := status.Process{PID: os.Getpid(), Progress: h.session.Progress(), History: *h.history.Load()}
	if h.export != nil {
		process.Listen, process.Clients = h.export.Address(), h.export.Clients()
	}
	return status.Take(h.folder.Dir(), h.state(), h.data.Load(), &process)
}

func (h *holder) status() status.Status { return h.Snapshot().Status }

// state is the job as far as it is known, even before it is in the journal.
func (h *holder) state() *journal.State {
	if h.session != nil {
		if state := h.session.State(); state != nil {
			return state
		}
	}
	if h.found != nil {
		return h.found
	}
	return &journal.State{Job: h.job}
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
