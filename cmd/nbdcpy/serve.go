package main

import (
	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/rangelist"
	"nbdcpy/recovery"
)

type serveCommand struct {
	options.Export  `embed:"" group:"Export"`
	options.NewJob  `embed:""`
	options.Changes `embed:""`
	options.Usage   `embed:""`
	process         `embed:""`
}

func (*serveCommand) Help() string {
	return `Exports DST over NBD before it is copied. A block that a client touches is fetched from SRC first, and the rest follows in the background. It runs until it is stopped, and then exits 0 if all is copied and 75 if not.

Examples:

	nbdcpy serve --journal vm.job nbd://old/vm vm.img
	nbdcpy serve --listen nbd://127.0.0.1:10810 nbd://old/vm /dev/vg/vm`
}

func (c *serveCommand) Run(parsed *kong.Context, list joblist.List) error {
	return c.create(parsed, list, &c.NewJob, options.Work{Verb: recovery.Serve, Changes: c.Changes, Lists: rangelist.Files{Used: c.Used}, Export: &c.Export})
}
