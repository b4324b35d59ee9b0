package joblist

import (
	"errors"
	"sync"
	"time"

	"nbdcpy/journal"
	"nbdcpy/recovery"
)

// syncListAfter spares a short copy the cost of making its entry durable.
const syncListAfter = time.Second

// Listing is the list as one process uses it for its job. It is a recovery.Roster.
type Listing struct {
	List
	Warn func(format string, args ...any)

	entry    Entry
	previous *Entry // of the job that a new one is to replace
	sync     *time.Timer
	warned   sync.Once
	pruning  sync.WaitGroup
}

func (l *Listing) warnOf(err error) error {
	if err != nil {
		l.warned.Do(func() { l.Warn("cannot write the job list, so commands need --journal to find this job: %v", err) })
	}
	return err
}

// Jobs implements recovery.Roster.
func (l *Listing) Jobs() (jobs []recovery.Listed) {
	for _, e := range l.Entries() {
		jobs = append(jobs, recovery.Listed{Dir: e.Dir, Job: e.Job, Served: e.Served, Finished: e.Finished})
	}
	return jobs
}

// Overtake implements recovery.Roster.
func (l *Listing) Overtake(dir, id, by string) {
	if e, listed := l.Get(dir); listed && e.Job.ID == id && e.Present() {
		_ = l.warnOf(l.List.Overtake(&e, by))
	}
}

// Enlist lists the process's job as unfinished, and warns if it cannot. A new job also
// prunes the list, and gives up the one that it is replacing in its folder.
func (l *Listing) Enlist(e Entry, fresh bool) error {
	l.supersede(&e)
	first := l.sync == nil
	if !first {
		l.sync.Stop()
	} else if entry, ok := l.Get(e.Dir); ok {
		if l.previous = &entry; fresh && entry.Served && entry.Present() {
			_ = l.warnOf(l.GiveUp(entry.Job.ID))
		}
	}
	if err := l.Put(e); err != nil {
		return l.warnOf(err)
	}
	if usual := l.StandsInFor(); usual != "" && first {
		what := "the job is listed"
		if l.Keeps(e.Dir) {
			what = "the journal is kept"
		}
		l.Warn("cannot write to %s, so %s in the temporary folder %s, which the system may clear; set XDG_STATE_HOME to choose another", usual, what, l.Root())
	}
	// If this fails, a power cut may lose the entry, and --journal still finds the job.
	l.entry, l.sync = e, time.AfterFunc(syncListAfter, func() { _ = l.Sync(e.Dir) })
	if fresh {
		l.pruning.Go(l.Prune)
	}
	// The entry helps to keep other jobs off the clients' writes.
	if e.Served && l.sync.Stop() {
		return l.warnOf(l.Sync(e.Dir))
	}
	return nil
}

// Relist brings the entry up to date as the job is let go. state is nil if the job never reached
// the journal. One whose journal is being removed keeps an epitaph if nobody has seen its outcome.
func (l *Listing) Relist(state *journal.State, removing, seen bool) {
	if l.pruning.Wait(); l.sync == nil {
		return
	}
	l.sync.Stop()
	e := l.entry
	if state != nil {
		e.Job, e.Finished = state.Job, state.Job.Piped || state.Finished() && !state.Course.Check.Asked && !state.Course.ThenVerify
	}
	var err error
	switch {
	case state == nil && l.previous != nil:
		err = l.Put(*l.previous)
	case state == nil:
		err = l.Remove(e.Dir)
	case removing && seen:
		err = errors.Join(l.Bury(e), l.Remove(e.Dir))
	default:
		if removing {
			e.Epitaph = &Epitaph{Summary: state.Summary, History: state.History, Completed: state.Course.Completed, Blkhash: state.Course.Hash.Sum}
		}
		if err = l.Put(e); err == nil && e.Served {
			err = l.Sync(e.Dir)
		}
	}
	if removing && e.Served {
		err = errors.Join(err, l.GiveUp(e.Job.ID))
	}
	_ = l.warnOf(err)
}
