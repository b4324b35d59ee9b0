package runner

import (
	"errors"
	"sync"
	"time"

	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/journal"
)

// syncListAfter spares a short copy the cost of making its entry durable.
const syncListAfter = time.Second

// listing is the state of this process's entry in the job list.
type listing struct {
	listed   bool
	previous *joblist.Entry // of the job that a new one is to replace
	sync     *time.Timer
	warn     sync.Once
}

func (h *holder) warnOfList(err error) {
	h.listing.warn.Do(func() {
		h.Out.Warn("cannot write the job list, so commands need --journal to find this job: %v", err)
	})
}

func (h *holder) entry(job journal.Job) joblist.Entry {
	return joblist.Entry{Dir: h.folder.Dir(), Job: job, Served: h.decision.Intent.Kind == journal.Served, Used: h.began}
}

// enlist lists the job as unfinished.
func (h *holder) enlist(job journal.Job) error {
	if h.jobless {
		return nil
	}
	dir := h.folder.Dir()
	if h.listing.listed {
		h.listing.sync.Stop()
	} else if entry, ok := h.List.Get(dir); ok {
		h.listing.previous = &entry
	}
	if err := h.List.Put(h.entry(job)); err != nil {
		h.warnOfList(err)
		return err
	}
	if usual := h.List.StandsInFor(); usual != "" && !h.listing.listed {
		what := "the job is listed"
		if h.List.Keeps(dir) {
			what = "the journal is kept"
		}
		h.Out.Warn("cannot write to %s, so %s in the temporary folder %s, which the system may clear; set XDG_STATE_HOME to choose another", usual, what, h.List.Root())
	}
	h.listing.listed = true
	// If this fails, a power cut may lose the entry, and --journal still finds the job.
	h.listing.sync = time.AfterFunc(syncListAfter, func() { _ = h.List.Sync(dir) })
	if h.decision.Serves() && h.listing.sync.Stop() {
		// The entry is what keeps other jobs off the clients' writes.
		if err := h.List.Sync(dir); err != nil {
			h.warnOfList(err)
			return err
		}
	}
	if h.found == nil {
		h.helpers.Go(h.List.Prune)
	}
	return nil
}

// relist brings the entry up to date as the job is let go. state is nil if the
// job never reached the journal.
func (h *holder) relist(state *journal.State, removing bool) {
	if !h.listing.listed {
		return
	}
	h.listing.sync.Stop()
	var err error
	switch dir := h.folder.Dir(); {
	case state == nil && h.listing.previous != nil:
		err = h.List.Put(*h.listing.previous)
	case state == nil:
		err = h.List.Remove(dir)
	case removing && h.Child == nil:
		err = errors.Join(h.List.Bury(h.entry(state.Job)), h.List.Remove(dir))
	default:
		entry := h.entry(state.Job)
		if entry.Finished = state.Job.Piped || state.Finished() && !state.Course.Check.Asked && !state.Course.ThenVerify; removing {
			entry.Epitaph = &joblist.Epitaph{Summary: state.Summary, History: state.History, Completed: state.Course.Completed, Blkhash: state.Course.Hash.Sum}
		}
		if err = h.List.Put(entry); err == nil && entry.Served {
			err = h.List.Sync(dir)
		}
	}
	if err != nil {
		h.warnOfList(err)
	}
}
