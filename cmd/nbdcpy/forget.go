package main

import (
	"errors"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/query"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/journal"
)

type forgetCommand struct {
	options.Journal `embed:""`
}

func (*forgetCommand) Help() string {
	return `Deletes nbdcpy's own files from the journal's folder, and the folder if nothing else is in it, and takes the job off the list. It works on a damaged or vanished journal, and refuses a running job.`
}

func (c *forgetCommand) Run(list joblist.List) error {
	dir, err := query.Find(list, c.Journal.Journal)
	if err != nil {
		return err
	}
	_, listed := list.Get(dir)
	switch folder, err := journal.Acquire(dir, false); {
	case errors.Is(err, journal.ErrBusy):
		return exit.Advise(err, "Stop it first: "+text.Command("stop", "--journal", dir))
	case errors.Is(err, journal.ErrNoJob) && listed:
	case err != nil:
		return err
	default:
		if err := folder.Remove(); err != nil {
			return err
		}
	}
	if err := list.Remove(dir); err != nil {
		return err
	}
	return outputf("Forgot the job in %s.\n", text.Quote(dir))
}
