package main

import (
	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/completion"
)

type completionCommand struct {
	Shell string `arg:"" enum:"bash,zsh,fish" help:"bash, zsh or fish."`
}

func (*completionCommand) Help() string {
	return `Examples:

	source <(nbdcpy completion bash)
	nbdcpy completion zsh > "${fpath[1]}/_nbdcpy"
	nbdcpy completion fish > ~/.config/fish/completions/nbdcpy.fish`
}

func (c *completionCommand) Run(parsed *kong.Context) error {
	return output([]byte(completion.Script(parsed.Model.Node, c.Shell)))
}
