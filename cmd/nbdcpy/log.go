package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"time"

	"nbdcpy/cmd/internal/control"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/query"
	"nbdcpy/cmd/internal/report"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/text"
)

type logCommand struct {
	options.Journal `embed:""`

	JSON bool `name:"json" help:"Print a line of JSON for each event."`
}

func (*logCommand) Help() string {
	return `Prints starts, stops, failures, reconnects with their causes, and bad ranges, oldest first.`
}

func (c *logCommand) Run(list joblist.List) error {
	dir, err := choose(list, c.Journal.Journal, query.Any)
	if err != nil {
		return err
	}
	history, _, err := query.Ask(list, dir, control.Request{Form: status.History})
	if err != nil {
		return err
	}
	if c.JSON {
		return output(history)
	}
	var page []byte
	for line := range bytes.Lines(history) {
		var event status.Event
		if err := json.Unmarshal(line, &event); err != nil {
			return fmt.Errorf("cannot understand the job's history: %w", err)
		}
		page = fmt.Appendf(page, "%s  %s\n", event.Time.Local().Format(time.DateTime), text.Escape(report.Sentence(event)))
	}
	return output(page)
}
