package main

import (
	"nbdcpy/cmd/internal/control"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/query"
	"nbdcpy/cmd/internal/text"
)

type stopCommand struct {
	options.Journal `embed:""`
}

func (*stopCommand) Help() string {
	return `The job's process flushes and exits 75, or 0 if all is copied. stop itself exits 0, also if the job was not running.`
}

func (c *stopCommand) Run(list joblist.List) error {
	dir, err := choose(list, c.Journal.Journal, query.Any)
	if err != nil {
		return err
	}
	s, live, err := query.Brief(list, dir, control.Request{Stop: true, Wait: true})
	if err != nil {
		return err
	}
	said := "The job was not running"
	if live {
		said = "Stopped"
	}
	said += ": " + s.State + ", " + s.Headline() + ".\n"
	if s.Error != nil {
		said += "Error: " + text.Escape(*s.Error) + "\n"
	}
	if s.Next != "" {
		said += "To go on: " + text.Escape(s.Next) + "\n"
	}
	return output([]byte(said))
}
