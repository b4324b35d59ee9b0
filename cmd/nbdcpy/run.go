package main

import (
	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/rangelist"
	"nbdcpy/recovery"
)

type runCommand struct {
	options.NewJob       `embed:""`
	options.Verification `embed:""`
	options.Changes      `embed:""`
	options.Usage        `embed:""`
	options.Hashing      `embed:""`
	options.VM           `embed:"" group:"A running VM"`
	process              `embed:""`
}

func (*runCommand) Help() string {
	return `Copies SRC to DST, and exits 0 once all of it is flushed. The source must not change meanwhile. Without --journal, the journal is kept in the state folder and removed on success.

Examples:

	nbdcpy run --journal vm.job nbd://old/vm nbd://new/vm
	nbdcpy -f qcow2 vm.qcow2 vm.img
	nbdcpy run --final qmp:///run/vm.qmp '/srv/vm-{disk}.img'
	nbdcpy --detach --rate 50M /dev/vg/snap nbd://backup/vm`
}

func (c *runCommand) Run(parsed *kong.Context, list joblist.List) error {
	return c.create(parsed, list, &c.NewJob, options.Work{Verb: recovery.Run, Changes: c.Changes, Lists: rangelist.Files{Used: c.Used}, Then: &c.Verification, Hashing: &c.Hashing, VM: &c.VM})
}
