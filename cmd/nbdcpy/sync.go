package main

import (
	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/runner"
	"nbdcpy/recovery"
)

type syncCommand struct {
	Bitmap               string `placeholder:"NAME" help:"Read only the blocks that this QEMU dirty bitmap marks."`
	options.Moves        `embed:""`
	options.Verification `embed:""`
	options.Changes      `embed:""`
	process              `embed:""`
}

func (*syncCommand) Help() string {
	return `Starts a new pass over a source that has changed, or over a newer snapshot named by --source. It writes only the blocks whose checksum has changed. Without --journal it takes the newest job.

Examples:

	nbdcpy sync --journal vm.job --source nbd://old/snap2
	nbdcpy sync --journal vm.job --bitmap since-pass-1`
}

func (c *syncCommand) Run(parsed *kong.Context, list joblist.List) error {
	return c.continueWith(parsed, list, c.Moves, runner.Work{Verb: recovery.Sync, AllowChanges: c.AllowChanges, FillBad: c.FillBad, Then: &c.Verification, Bitmap: c.Bitmap})
}
