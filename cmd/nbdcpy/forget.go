package main

import (
	"errors"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/query"
	"nbdcpy/cmd/internal/runner"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/journal"
	"nbdcpy/transport"
)

type forgetCommand struct {
	options.Journal `embed:""`
}

func (*forgetCommand) Help() string {
	return `Deletes nbdcpy's own files from the journal's folder, and the folder if nothing else is in it, and takes the job off the list. It works on a damaged or vanished journal, and refuses a running job. It takes the job's bitmaps out of a VM that it can reach. Without --journal it takes the newest job, unless clients have written to that.`
}

func (c *forgetCommand) Run(list joblist.List) error {
	if w, found, err := waitingFor(list, c.Journal.Journal); err != nil {
		return err
	} else if found {
		list.Dismiss(&w)
		transport.Address(w.Disks[transport.Source].Words).RemoveDownload()
		return outputf("Forgot the copy from %s, which had not begun to write.\n", text.Escape(w.Disks[transport.Source].Name))
	}
	dir, err := choose(list, c.Journal.Journal, query.Newest)
	if err != nil {
		return err
	}
	if journal.IsGroup(dir) {
		if err := runner.ForgetGroup(dir, warn); err != nil {
			return err
		}
		return unlist(list, dir)
	}
	// A running job that is served counts as holding them, since it may end at any moment.
	guarded := c.Journal.Journal == "" && query.HoldsWrites(list, dir)
	entry, listed := list.Get(dir)
	if !listed {
		_ = journal.Inspect(dir, func(store *journal.Store) error { // one that cannot be read names no job
			entry.Job, entry.Served = store.State().Job, store.State().Course.Kind == journal.Served
			return nil
		})
	}
	switch folder, err := journal.Acquire(dir, false); {
	case errors.Is(err, journal.ErrBusy):
		return exit.Advise(err, "Stop it first: "+text.Command("stop", "--journal", dir))
	case errors.Is(err, journal.ErrNoJob) && listed:
	case err != nil:
		return err
	case guarded:
		_ = folder.Close() // nothing was written to it
		return exit.Advise(exit.Refuse("clients have written to this job's destination, and only its journal knows where"),
			"Once the job is complete, or those writes are no longer wanted, name it: "+text.Command("forget", "--journal", dir))
	default:
		if err := folder.Remove(); err != nil {
			return err
		}
	}
	transport.Address(entry.Job.Disks[transport.Source].Words).RemoveDownload()
	if entry.Served {
		if err := list.GiveUp(entry.Job.ID); err != nil {
			return err
		}
	}
	return unlist(list, dir)
}

func unlist(list joblist.List, dir string) error {
	if err := list.Remove(dir); err != nil {
		return err
	}
	return outputf("Forgot the job in %s.\n", text.Quote(dir))
}
