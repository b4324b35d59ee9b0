package main

import (
	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/manual"
)

type manualCommand struct{}

func (*manualCommand) Run(parsed *kong.Context) error {
	release, _ := identity()
	files := manual.Topic{Title: "Files", Text: `$XDG_STATE_HOME/nbdcpy, by default ~/.local/state/nbdcpy, holds the list of jobs, and the journals of those that run without --journal.`}
	seeAlso := manual.Topic{Title: "See also", Text: "nbdcopy(1), nbdkit(1), qemu-nbd(8)"}
	return output([]byte(manual.Page(parsed.Model.Node, release, append(topics(), files, seeAlso))))
}
