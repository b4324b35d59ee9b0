package main

import (
	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/rangelist"
	"nbdcpy/recovery"
)

type syncCommand struct {
	options.Pair         `embed:""`
	options.Again        `embed:""`
	Bitmap               string   `xor:"changes" placeholder:"NAME" help:"Only what this QEMU dirty bitmap marks has changed."`
	Changed              []string `xor:"changes" sep:"none" placeholder:"FILE" complete:"file" help:"Only the ranges in this list have changed. Several lists count together, and - is standard input."`
	options.Usage        `embed:""`
	options.Moves        `embed:""`
	options.Verification `embed:""`
	options.Changes      `embed:""`
	options.Hashing      `embed:""`
	options.VM           `embed:"" group:"A running VM"`
	process              `embed:""`
}

func (*syncCommand) Help() string {
	return `Writes only what differs. With SRC and DST it starts a new job, and DST may be any older copy. Without them it starts a new pass of a job, over a source that has changed or a newer snapshot named by --source; without --journal it takes the newest job.

Examples:

	nbdcpy sync --journal vm.job /dev/vg/snap root@backup:/srv/vm.img
	nbdcpy sync --journal vm.job --source /dev/vg/snap2 --changed delta.xml
	nbdcpy sync --journal vm.job --bitmap since-pass-1`
}

func (c *syncCommand) Run(parsed *kong.Context, list joblist.List) error {
	work := options.Work{
		Verb: recovery.Sync, Changes: c.Changes, Then: &c.Verification, Hashing: &c.Hashing, VM: &c.VM,
		Bitmap: c.Bitmap, Lists: rangelist.Files{Changed: c.Changed, Used: c.Used},
	}
	switch job, err := c.Job(c.Moves, c.Again); {
	case err != nil:
		return c.refuse(err)
	case job != nil:
		return c.create(parsed, list, job, work)
	}
	return c.continueWith(parsed, list, c.Moves, work)
}
