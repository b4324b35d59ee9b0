package main

import (
	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/runner"
	"nbdcpy/recovery"
)

type verifyCommand struct {
	Repair        bool `help:"Copy the damaged blocks again from the source."`
	Compare       bool `help:"Check against the source instead of the checksums."`
	options.Moves `embed:""`
	process       `embed:""`
}

func (*verifyCommand) Help() string {
	return `Reads the destination, and lists the ranges that differ from what was copied. It needs no source. It exits 65 if any differ, and 75 if the job is unfinished. resume goes on with an interrupted verify. Without --journal it takes the newest job.

Examples:

	nbdcpy verify --journal vm.job --repair
	nbdcpy verify --journal vm.job --compare --no-extents`
}

func (c *verifyCommand) Run(parsed *kong.Context, list joblist.List) error {
	return c.continueWith(parsed, list, c.Moves,
		runner.Work{Verb: recovery.Verify, Check: recovery.VerifyOptions{Compare: c.Compare, Repair: c.Repair}})
}
