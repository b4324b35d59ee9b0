package main

import (
	"fmt"

	"nbdcpy/cmd/internal/control"
	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/query"
	"nbdcpy/cmd/internal/units"
)

type throttleCommand struct {
	options.Journal `embed:""`

	Rate options.Rate `arg:"" help:"Payload bytes a second, such as 50M; 0 lifts the cap."`
}

func (*throttleCommand) Help() string {
	return `The cap lasts until the job's process ends. A later resume goes back to the job's --rate.`
}

func (c *throttleCommand) Run(list joblist.List) error {
	dir, err := choose(list, c.Journal.Journal, query.Any)
	if err != nil {
		return err
	}
	if c.Rate.Doubt != "" {
		warn(c.Rate.Doubt)
	}
	switch s, live, err := query.Brief(list, dir, control.Request{Rate: new(c.Rate.Bytes)}); {
	case err != nil:
		return err
	case !live:
		return exit.Advise(fmt.Errorf("the job in %q is not running: its state is %s", dir, s.State), "resume and sync take --rate.")
	case c.Rate.Bytes == 0:
		return outputf("The rate is no longer capped.\n")
	}
	return outputf("The rate is capped at %s/s.\n", units.Bytes(c.Rate.Bytes))
}
