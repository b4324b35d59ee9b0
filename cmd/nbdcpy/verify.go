package main

import (
	"errors"

	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/rangelist"
	"nbdcpy/cmd/internal/runner"
	"nbdcpy/recovery"
)

type verifyCommand struct {
	options.Pair  `embed:""`
	options.Usage `embed:""`
	Repair        bool `help:"Copy the damaged blocks again from the source."`
	Compare       bool `help:"Check against the source instead of the checksums."`
	options.Moves `embed:""`
	process       `embed:""`
}

func (*verifyCommand) Help() string {
	return `Reads the destination, and lists the ranges that differ from what was copied. It needs no source. It exits 65 if any differ, and 75 if the job is unfinished. resume goes on with an interrupted verify. Without --journal it takes the newest job.

With SRC and DST it needs no job: it compares the two disks, and exits 0 or 65.

Examples:

	nbdcpy verify --journal vm.job --repair
	nbdcpy verify --journal vm.job --compare --no-extents
	nbdcpy verify /dev/vg/vm root@backup:/srv/vm.img`
}

func (c *verifyCommand) Run(parsed *kong.Context, list joblist.List) error {
	work := options.Work{Verb: recovery.Verify, Check: recovery.VerifyOptions{Compare: c.Compare, Repair: c.Repair}, Lists: rangelist.Files{Used: c.Used}}
	switch job, err := c.Job(c.Moves, options.Again{}); {
	case err != nil:
		return c.refuse(err)
	case job == nil && c.Used != nil:
		return c.refuse(errors.New("--used needs SRC and DST: a job has its own list"))
	case job == nil:
		return c.continueWith(parsed, list, c.Moves, work)
	case c.Detach:
		return c.refuse(errors.New("verify SRC DST cannot be detached: it has no job to keep its result"))
	default:
		return c.start(parsed, list, job, work, (*runner.Runner).Compare)
	}
}
