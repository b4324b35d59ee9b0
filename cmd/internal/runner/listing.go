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

func (t *tenure) warnOfList(err error) {
	t.listing.warn.Do(func() {
		t.Out.Warn("cannot write the job list, so commands need --journal to find this job: %v", err)
	})
}

func (t *tenure) entry(job journal.Job) joblist.Entry {
	return joblist.Entry{Dir: t.folder.Dir(), Job: job, Served: t.decision.Intent.Kind == journal.Served, Used: t.began}
}

// enlist lists the job as unfinished.
func (t *tenure) enlist(job journal.Job) error {
	dir := t.folder.Dir()
	if entry, ok := t.List.Get(dir); ok {
		t.listing.previous = &entry
	}
	if err := t.List.Put(t.entry(job)); err != nil {
		t.warnOfList(err)
		return err
	}
	t.listing.listed = true
	// If this fails, a power cut may lose the entry, and --journal still finds the job.
	t.listing.sync = time.AfterFunc(syncListAfter, func() { _ = t.List.Sync(dir) })
	if t.decision.Serves() && t.listing.sync.Stop() {
		// The entry is what keeps other jobs off the clients' writes.
		if err := t.List.Sync(dir); err != nil {
			t.warnOfList(err)
			return err
		}
	}
	if t.found == nil {
		t.helpers.Go(t.List.Prune)
	}
	return nil
}

// relist brings the entry up to date as the tenure ends. state is nil if the
// job never reached the journal.
func (t *tenure) relist(state *journal.State, removing bool) {
	if !t.listing.listed {
		return
	}
	t.listing.sync.Stop()
	var err error
	switch dir := t.folder.Dir(); {
	case state == nil && t.listing.previous != nil:
		err = t.List.Put(*t.listing.previous)
	case state == nil:
		err = t.List.Remove(dir)
	case removing && t.Child == nil:
		err = errors.Join(t.List.Bury(t.entry(state.Job)), t.List.Remove(dir))
	default:
		entry := t.entry(state.Job)
		if entry.Finished = state.Job.Piped || state.Finished() && !state.Course.Check.Asked && !state.Course.ThenVerify; removing {
			entry.Epitaph = &joblist.Epitaph{Summary: state.Summary, History: state.History}
		}
		if err = t.List.Put(entry); err == nil && entry.Served {
			err = t.List.Sync(dir)
		}
	}
	if err != nil {
		t.warnOfList(err)
	}
}
