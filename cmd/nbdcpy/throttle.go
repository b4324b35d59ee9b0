package main

import (
	"cmp"
	"fmt"
	"time"

	"nbdcpy/cmd/internal/control"
	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/query"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/timetable"
	"nbdcpy/cmd/internal/units"
)

type throttleCommand struct {
	options.Journal `embed:""`

	Rate    *options.Rate        `arg:"" optional:"" help:"The disk's bytes a second, such as 50M; 0 lifts the cap."`
	BWLimit *timetable.Timetable `name:"bwlimit" placeholder:"LIMIT" help:"The bytes a second on the wire, or a timetable; off lifts the limit."`
	Yield   *bool                `help:"Use only what others leave of the link. --yield=false ends that."`
}

func (*throttleCommand) Help() string {
	return `A change lasts until the job's process ends. A later resume goes back to the job's --rate, --bwlimit and --yield.`
}

func (c *throttleCommand) Run(list joblist.List) error {
	request := control.Request{Sharing: control.Sharing{Timetable: c.BWLimit, Yield: c.Yield}}
	if c.Rate == nil && request.Sharing == (control.Sharing{}) {
		return exit.Refuse("give a RATE, --bwlimit or --yield")
	}
	dir, err := choose(list, c.Journal.Journal, query.Any)
	if err != nil {
		return err
	}
	if c.Rate != nil {
		request.Rate = &c.Rate.Bytes
	}
	if doubt := cmp.Or(cmp.Or(c.Rate, new(options.Rate)).Doubt, cmp.Or(c.BWLimit, new(timetable.Timetable)).Doubt); doubt != "" {
		warn(doubt)
	}
	s, live, err := query.Brief(list, dir, request)
	if err != nil {
		return err
	} else if !live || s.Live == nil {
		return exit.Advise(fmt.Errorf("the job in %q is not running: its state is %s", dir, s.State), "resume and sync take --rate, --bwlimit and --yield.")
	}
	return c.tell(s.Live)
}

func (c *throttleCommand) tell(live *status.Live) (err error) {
	if c.Rate != nil && c.Rate.Bytes == 0 {
		err = outputf("The rate is no longer capped.\n")
	} else if c.Rate != nil {
		err = outputf("The rate is capped at %s/s.\n", units.Bytes(c.Rate.Bytes))
	}
	switch {
	case err != nil, c.BWLimit == nil && c.Yield == nil:
		return err
	case live.Sharing == nil:
		return exit.Refuse("--bwlimit and --yield have no effect on this job: it has no server or other host, or its process is an older nbdcpy")
	}
	return outputf("On the link: %s.\n", cmp.Or(live.Phrase(time.Now()), "no limit"))
}
