package main

import (
	"errors"
	"os"
	"time"

	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/control"
	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/query"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/text"
)

const (
	watchInterval = time.Second
	// clearScreen erases from the second column, because some terminals save a
	// screen that is erased whole to their scrollback.
	clearScreen = "\x1b[H \x1b[J\r"
)

type statusCommand struct {
	options.Journal `embed:""`

	JSON  bool `name:"json" help:"Print one JSON object."`
	Map   bool `xor:"map" help:"Also list the confirmed ranges, as offset and length."`
	Watch bool `xor:"watch" help:"Show it anew every second, until the job's process ends."`
	Wait  bool `xor:"wait" help:"Wait for the job's process to end, and exit as it did."`
	All   bool `xor:"map,watch,wait" help:"List every job."`
}

func (*statusCommand) Help() string {
	return `Asks a running job, or reads the journal of one that is not. Without --journal it shows the one unfinished job, else the newest; if several are unfinished, it lists them.

Examples:

	nbdcpy status --watch
	nbdcpy status --journal vm.job --json --map`
}

func (c *statusCommand) Run(parsed *kong.Context, list joblist.List) error {
	if c.All {
		if options.NewMemory(parsed).Typed("journal") {
			warn("--journal has no effect with --all")
		}
		jobs := []status.Status{}
		for _, entry := range list.Entries() {
			jobs = append(jobs, query.Describe(list, entry))
		}
		return c.printList(jobs)
	}
	choice, err := query.Find(list, c.Journal.Journal, query.Any)
	if several, ok := errors.AsType[query.Several](err); ok && !c.Wait && !c.Watch && !c.Map {
		return c.printList(several)
	}
	if err != nil {
		return err
	}
	var last status.Status
	if c.Watch {
		last, err = c.watch(list, choice.Dir)
	} else {
		last, err = c.show(c.ask(list, choice.Dir, c.Wait))
	}
	if err != nil || !c.Wait {
		return err
	}
	return exit.Relay(query.ExitCode(&last))
}

type statusAnswer struct {
	bytes []byte
	err   error
}

func (c *statusCommand) ask(list joblist.List, dir string, wait bool) (answer statusAnswer) {
	forms := [2]status.Form{status.Brief, status.BriefMap}
	if c.JSON {
		forms = [2]status.Form{status.Full, status.FullMap}
	}
	request := control.Request{Form: forms[0], Wait: wait}
	if c.Map {
		request.Form = forms[1]
	}
	answer.bytes, _, answer.err = query.Ask(list, dir, request)
	return answer
}

func (c *statusCommand) show(answer statusAnswer) (status.Status, error) {
	if answer.err != nil {
		return status.Status{}, answer.err
	}
	s, ranges, err := query.Decode(answer.bytes)
	if err != nil || c.JSON {
		return s, errors.Join(err, output(answer.bytes))
	}
	screen := text.ScreenOf(os.Stdout)
	page := s.Render(screen, time.Now())
	if c.Map {
		page += "\nConfirmed ranges, as offset and length:\n"
	}
	if c.Watch && screen.Redraws {
		page = clearScreen + page
	} else if c.Watch {
		ranges = append(ranges, '\n')
	}
	return s, errors.Join(output([]byte(page)), output(ranges))
}

// watch waits on one connection while it polls on others, because the journal
// may be gone as soon as the job has ended.
func (c *statusCommand) watch(list joblist.List, dir string) (status.Status, error) {
	ended := make(chan statusAnswer, 1)
	go func() { ended <- c.ask(list, dir, true) }()
	for {
		if answer := c.ask(list, dir, false); answer.err == nil {
			if s, _, _ := query.Decode(answer.bytes); s.Live != nil {
				if _, err := c.show(answer); err != nil {
					return s, err
				}
			}
		}
		select {
		case answer := <-ended:
			return c.show(answer)
		case <-time.After(watchInterval):
		}
	}
}

func (c *statusCommand) printList(jobs []status.Status) error {
	switch {
	case c.JSON:
		return status.NewEncoder(os.Stdout).Encode(struct {
			Version int             `json:"version"`
			Jobs    []status.Status `json:"jobs"`
		}{status.Version, jobs})
	case len(jobs) == 0:
		return outputf("There are no jobs.\n")
	}
	return output([]byte(status.RenderList(jobs, text.ScreenOf(os.Stdout))))
}
