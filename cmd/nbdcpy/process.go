package main

import (
	"cmp"
	"errors"
	"io"
	"os"

	"github.com/alecthomas/kong"
	"golang.org/x/sys/unix"

	"nbdcpy/cmd/internal/detach"
	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/report"
	"nbdcpy/cmd/internal/runner"
	"nbdcpy/cmd/internal/sense"
)

// process holds the flags of the verbs that work on a job's disks, and what they all do.
type process struct {
	options.Process `embed:""`
}

func (p *process) create(parsed *kong.Context, list joblist.List, job *options.NewJob, work options.Work) error {
	return p.start(parsed, list, job, work, func(r *runner.Runner, job *options.NewJob) report.Outcome { return createResumably(parsed, r, job) })
}

// start does work on two disks that are named.
func (p *process) start(parsed *kong.Context, list joblist.List, job *options.NewJob, work options.Work,
	do func(*runner.Runner, *options.NewJob) report.Outcome,
) error {
	if err := cmp.Or(job.Place(&job.Source, &job.Destination), job.Shape(&job.Source, &job.Destination)); err != nil {
		return p.refuse(err)
	}
	if job.Destination.IsVM() || job.Source.IsVM() && work.VM == nil {
		return p.refuse(errors.New("a VM can only be the source of run or sync"))
	}
	return p.launch(parsed, list, options.Moves{Source: job.Source, Destination: job.Destination}, &work,
		func(r *runner.Runner) report.Outcome { return do(r, job) })
}

func (p *process) continueWith(parsed *kong.Context, list joblist.List, moves options.Moves, work options.Work) error {
	if err := cmp.Or(moves.Place(&moves.Source, &moves.Destination), moves.Shape(&moves.Source, &moves.Destination)); err != nil {
		return p.refuse(err)
	}
	if moves.Source.IsVM() || moves.Destination.IsVM() {
		return p.refuse(errors.New("a job cannot move to a VM: sync --restart SRC DST makes a new one that keeps what is right"))
	}
	return p.launch(parsed, list, moves, &work, func(r *runner.Runner) report.Outcome { return r.Continue(moves) })
}

// refuse reports flags that do not go together.
func (p *process) refuse(cause error) error { return p.refuseWith(exit.Refuse("%w", cause)) }

func (p *process) refuseWith(err error) error {
	config, _ := p.output(options.Moves{})
	complain(config, err)
	return exit.Relay(exit.Code(err))
}

// launch does the job here or in the background, and reports how it ended.
func (p *process) launch(parsed *kong.Context, list joblist.List, disks options.Moves, work *options.Work, do func(*runner.Runner) report.Outcome) error {
	child := detach.Adopt()
	config, err := p.output(disks)
	switch {
	case p.Detach && work.DryRun:
		err = exit.Refuse("a dry run cannot be detached: it has no job to keep its result")
	case work.Lists.SharesInput(disks.Source.Endpoint):
		err = exit.Refuse("a list and the source cannot both come from standard input")
	case err == nil && p.Detach && child == nil:
		var input io.Reader
		if work.Lists.ReadsInput() {
			input = os.Stdin
		}
		err = detach.Spawn(input)
		if _, relayed := errors.AsType[exit.Relayed](err); err == nil || relayed {
			return err
		}
	case err == nil:
		defer work.Lists.Close()
		if err = work.Lists.Read(); err != nil {
			err = exit.Refuse("%w", err)
		}
	}
	out, outcome := report.New(config), report.Outcome{Err: err}
	if err == nil {
		for _, doubt := range append(work.Lists.Doubts(), disks.Source.Doubt(), disks.Destination.Doubt(), p.Rate.Doubt) {
			if doubt != "" {
				out.Warn("%s", doubt)
			}
		}
		for _, line := range work.Lists.Kinds() {
			out.Debug("%s", line)
		}
		outcome = do(&runner.Runner{Flags: &p.Process, Work: work, Memory: options.NewMemory(parsed), List: list, Out: out, Child: child})
	}
	out.Finish(outcome)
	if out.Close(); out.LostResult() {
		return exit.Relay(exit.Failed)
	}
	return exit.Relay(exit.Code(outcome.Err))
}

// output decides what is printed where. The configuration is usable even with an error.
func (p *process) output(disks options.Moves) (report.Config, error) {
	config := report.Standard()
	config.Quiet, config.Verbose, config.LogFormat, config.Progress = p.Quiet, p.Verbose, p.LogFormat, p.Progress.Bar
	carriesData := func(fd int) bool { return sense.IsDescriptor(disks.Destination.Endpoint, fd) }
	if carriesData(unix.Stdout) {
		if config.Stdout = os.Stderr; p.JSON {
			return config, exit.Refuse("--json cannot share standard output with the data: use --log-format json")
		}
	}
	config.JSON = p.JSON
	// A terminal is refused in its own words, and /dev/null holds no data.
	if log, err := os.Stderr.Stat(); err == nil && log.Mode()&os.ModeCharDevice == 0 && carriesData(unix.Stderr) && (!p.Quiet || p.Progress.Bar) {
		return config, exit.Refuse("standard error leads to the destination, so messages would be mixed into the data: send it elsewhere, or give -q without -p")
	}
	if p.Detach && (disks.Source.IsStream() || disks.Destination.IsStream() || carriesData(unix.Stdout)) {
		return config, exit.Refuse("a copy through a pipe cannot be detached")
	}
	if fd := p.Progress.FD; p.Progress.HasFD {
		// Descriptors that close on exec are this process's own, not the caller's.
		own, errOwn := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0)
		mode, errMode := unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0)
		if errOwn != nil || errMode != nil || own&unix.FD_CLOEXEC != 0 || mode&unix.O_ACCMODE == unix.O_RDONLY {
			return config, exit.Refuse("--progress=%d: that descriptor is not open for writing", fd)
		}
		if carriesData(fd) {
			return config, exit.Refuse("--progress=%d would mix the progress into the data", fd)
		}
		config.Percentages = descriptor(fd)
	}
	return config, nil
}

// descriptor writes to a descriptor that an os.File would close when collected.
type descriptor int

func (d descriptor) Write(p []byte) (int, error) {
	n, err := unix.Write(int(d), p)
	return max(n, 0), err
}
