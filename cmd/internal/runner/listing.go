package runner

import (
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

// enlist lists the job as unfinished.
func (t *tenure) enlist(job journal.Job) error {
	dir := t.folder.Dir()
	if entry, ok := t.List.Get(dir); ok {
		t.listing.previous = &entry
	}
	if err := t.List.Put(joblist.Entry{Dir: dir, Job: job}); err != nil {
		t.warnOfList(err)
		return err
	}
	t.listing.listed = true
	// If this fails, a power cut may lose the entry, and --journal still finds the job.
	t.listing.sync = time.AfterFunc(syncListAfter, func() { _ = t.List.Sync(dir) })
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
	case state == nil, removing && t.Child == nil:
		err = t.List.Remove(dir)
	case removing:
		err = t.List.Put(joblist.Entry{Dir: dir, Job: state.Job, Finished: true, Epitaph: &joblist.Epitaph{Summary: state.Summary, History: state.History}})
	default:
		err = t.List.Put(joblist.Entry{Dir: dir, Job: state.Job, Finished: state.Complete() || state.Job.Piped})
	}
	if err != nil {
		t.warnOfList(err)
	}
}
