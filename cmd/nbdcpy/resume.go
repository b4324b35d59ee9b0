package main

import (
	"fmt"

	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/recovery"
)

type resumeCommand struct {
	options.Moves        `embed:""`
	options.Verification `embed:""`
	options.Changes      `embed:""`
	options.Hashing      `embed:""`
	options.VM           `embed:"" group:"A running VM"`
	process              `embed:""`
	options.Export       `embed:"" group:"Export, for a job that is served"`
}

func (*resumeCommand) Help() string {
	return `Finishes whatever was asked last: a copy, a sync or a verify. It first checks that both disks are still the job's. A job that was served is served again. Without --journal it takes the one unfinished job.

Examples:

	nbdcpy resume
	nbdcpy resume --journal vm.job --source nbd://moved/vm`
}

func (c *resumeCommand) Run(parsed *kong.Context, list joblist.List) error {
	switch w, found, err := waitingFor(list, c.Journal.Journal); {
	case err != nil:
		return c.refuseWith(err)
	case found && c.Source.Given, found && c.Destination.Given:
		return c.refuse(fmt.Errorf("the copy from %s has no job yet: give its command again, with the new disk", w.Disks[0].Name))
	case found:
		if !c.Quiet && c.LogFormat != "json" {
			inform(fmt.Sprintf("going on with the copy from %s to %s, which had not begun to write", w.Disks[0].Name, w.Disks[1].Name))
		}
		return giveAgain(parsed, &w)
	}
	return c.continueWith(parsed, list, c.Moves, options.Work{Verb: recovery.Resume, Changes: c.Changes, Hashing: &c.Hashing, Then: &c.Verification, Export: &c.Export, VM: &c.VM})
}
