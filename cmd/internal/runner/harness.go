package runner

import (
	"context"
	"io"
	"io/fs"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"nbdcpy/cmd/internal/control"
	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/heap"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/metrics"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/signals"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/journal"
	"nbdcpy/recovery"
)

// detachedConnectWithin bounds the time for which --detach keeps its caller waiting.
const detachedConnectWithin = 5 * time.Second

// umask can only be read by setting it, so that is done before any goroutine makes a file.
var umask = func() fs.FileMode {
	mask := syscall.Umask(0o077)
	syscall.Umask(mask)
	return fs.FileMode(mask)
}()

// harness is what this process puts around its work, be that a job or a group.
type harness struct {
	*Runner
	began   time.Time
	listing joblist.Listing
	sharing sharing
	control *control.Server
	history atomic.Pointer[[]journal.Note]

	stopping   context.Context
	stop       context.CancelFunc
	signalCode *atomic.Int32
	// closers follow the work, and helpers are the goroutines that must end before the job is let go.
	closers []func()
	helpers sync.WaitGroup
}

func (r *Runner) newHarness() *harness {
	h := &harness{Runner: r, began: time.Now(), listing: joblist.Listing{List: r.List, Warn: r.Out.Warn}}
	h.stopping, h.stop = context.WithCancel(context.Background())
	h.history.Store(new([]journal.Note))
	h.signalCode = signals.Watch(h.stop)
	return h
}

// settings translates the flags, and the options that a job remembers.
func (h *harness) settings(remembered map[string]string, serving bool) recovery.Settings {
	settings := recovery.Settings{Noted: h.noted}
	settings.Transport, settings.Tuning = h.Flags.Settings(serving)
	settings.Transport.Remote, settings.Transport.StateDir = h.Flags.Remote.Settings(), h.List.Root()
	settings.Transport.ImageOptions = remembered[options.ImageOptionsKey]
	settings.Transport.Mode = options.ModeIn(remembered)
	settings.Transport.Remote.Notice = func(line string) { h.Out.Info("%s", line) }
	settings.Transport.Budget = &h.sharing.budget
	if h.Child != nil {
		settings.ConnectWithin = detachedConnectWithin
	}
	return settings
}

// engage puts the process's limits in force, and returns what is to follow the work.
func (h *harness) engage() (end func()) {
	if threads := int(h.Flags.Threads); threads > 0 {
		runtime.GOMAXPROCS(min(threads, runtime.NumCPU()))
	}
	unfollow := h.sharing.follow(h.Flags.BWLimit, h.Flags.Yield)
	return func() {
		for _, closer := range h.closers {
			closer()
		}
		unfollow()
	}
}

func (h *harness) serveMetrics(look func() status.Status) error {
	if h.Flags.Metrics == "" {
		return nil
	}
	server, err := metrics.Serve(h.Flags.Metrics, look)
	if err != nil {
		return exit.Refuse("cannot serve --metrics: %w", err)
	}
	h.closers = append(h.closers, server.Close)
	h.Out.Debug("metrics at http://%s/metrics", server.Address())
	return nil
}

func (h *harness) listen(dir string, job control.Job) {
	var err error
	if h.control, err = control.Listen(dir, job); err != nil {
		h.Out.Warn("status, stop and throttle will not reach this process: %v", err)
	}
}

// list enters a job as unfinished.
func (h *harness) list(entry joblist.Entry, fresh bool) error {
	entry.Used = h.began
	// A journal in the state folder can be found through the list alone.
	if err := h.listing.Enlist(entry, fresh); err != nil && fresh && h.List.Keeps(entry.Dir) {
		return exit.Refuse("cannot list the job: %w; give --journal DIR", err)
	}
	return nil
}

// noted folds the note as the journal will, so that log can show an outage while it lasts.
func (h *harness) noted(note journal.Note) {
	h.Out.Note(note)
	heard := journal.State{History: *h.history.Load()}
	heard.Apply(&journal.Event{Kind: journal.Remark, Note: &note})
	h.history.Store(new(heard.History))
}

// follow shows the progress of a job that has connected, or lets it go into the background.
func (h *harness) follow(dir string, look func() status.Status) {
	heap.Settle()
	h.helpers.Go(func() {
		h.Out.Follow(look)
		if h.Child != nil {
			h.Out.Background(look())
			h.Out.Detach(func() io.Writer { return h.Child.Ready(filepath.Join(dir, journal.DetachedLog)) })
		}
	})
}

// Stop implements control.Job.
func (h *harness) Stop() { h.stop() }

// Share implements control.Job.
func (h *harness) Share(to control.Sharing) { h.sharing.change(to) }
