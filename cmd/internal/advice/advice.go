// Package advice says what to do about the error that has ended a command.
package advice

import (
	"errors"
	"fmt"
	"slices"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// Situation is how a command has left its job.
type Situation struct {
	Dir string
	// State is nil if the job has not reached the journal, and for a command that is Jobless.
	State   *journal.State
	Jobless bool
	Verb    recovery.Verb
	// Given has the disks that the command has named anew.
	Given [2]*transport.Endpoint
	// Overtaken is as in recovery.Request.
	Overtaken string
	// Tried says that the command has gone to the disks, Copies that it was to finish a pass, and Verified that a verification has ended.
	Tried, Copies, Verified bool
}

// Explain adds to an error how far the job got, and the command that goes on.
func (s *Situation) Explain(err error) error {
	if _, advised := errors.AsType[*exit.Advice](err); err == nil || advised {
		return err
	}
	if lines := aroundRefusal(err); lines != nil {
		return exit.Advise(err, lines...)
	}
	state, stopped, advice := s.State, errors.Is(err, scheduler.ErrStopped), &exit.Advice{Err: err}
	switch differs := exit.Code(err) == exit.Differs; {
	case s.Jobless && stopped:
		return fmt.Errorf("%w before the end; nothing was written", err)
	case state == nil && stopped:
		return fmt.Errorf("%w before anything was written", err)
	case state == nil || exit.Code(err) == exit.Refused:
		return err
	case errors.Is(err, recovery.ErrUnworkable):
		return exit.Advise(err, status.Unworkable)
	case state.Job.Piped && s.Copies && !state.Finished():
		return exit.Advise(err, "A copy through a pipe cannot be resumed: run it again from the start.")
	case stopped && !state.Complete():
		advice.Err = fmt.Errorf("%w with %s", err, status.Take(s.Dir, state, nil, nil).Headline())
	case errors.Is(err, recovery.ErrOverwritten):
		return exit.Advise(err, s.afterOverwriting()...)
	case errors.Is(err, recovery.ErrGone):
		return exit.Advise(err, "If it has moved, resume --destination checks it there, and follows it.", StartAgain(s.Dir, state.HasClientWrites()))
	case errors.Is(err, recovery.ErrOutdated):
		return &exit.Advice{Err: err, Next: status.Command(s.Dir, state, recovery.Request{Verb: recovery.Sync})}
	case errors.Is(err, recovery.ErrUnrelated):
		return exit.Advise(err, "Nothing was written. If the source is the right disk, a sync without --changed or --bitmap compares all of it.")
	case differs && s.Verified && s.names(transport.Destination):
		return exit.Advise(err, "This may be another disk, so the job's destination is still "+state.Job.Disks[transport.Destination].Name+".",
			"To check that one: "+text.Command("verify", "--journal", s.Dir))
	case differs && state.Course.Stage == journal.Stale:
		advice.Lines = []string{"Stop whatever writes to the source, or copy from a snapshot."}
		if s.Verb != recovery.Verify {
			advice.Lines[0] += " With --allow-changes this is only a warning."
		}
	case differs && !s.Tried && s.Given[transport.Source] != nil && len(state.DamagedRanges()) == 0:
		return err
	case differs && !s.Verified && s.Tried:
		return exit.Advise(err, "Bring the job's own disk back. If it has moved, add --source or --destination, with its new address, to: "+s.moveCommand(),
			"If the destination is the right disk, this lists what has changed on it: "+text.Command("verify", "--journal", s.Dir),
			StartAgain(s.Dir, state.HasClientWrites()))
	}
	if advice.Next = s.nextCommand(); advice.Next != "" && (s.Verified || len(state.DamagedRanges()) > 0) && exit.Code(err) == exit.Differs {
		advice.Lines = append(advice.Lines, s.cautions()...)
	}
	if obstruction := status.Obstruction(state); obstruction != "" && !stopped {
		advice.Lines = append(advice.Lines, obstruction)
	}
	return advice
}

// names reports whether the command has named another disk for a side than the job now has.
func (s *Situation) names(side transport.Side) bool {
	return s.Given[side] != nil && !s.Given[side].Address().SpeltAs(s.State.Job.Disks[side].Words)
}

// cautions go before the command that mends what a verification has found. Only the user knows which disk is the right one.
func (s *Situation) cautions() []string {
	lines := []string{"The command below writes the source's data there. Do not run it if the destination has since been put to use, and holds newer data."}
	if s.names(transport.Source) {
		lines = append(lines, fmt.Sprintf("It takes %s for the job's source, in place of %s, so make sure that this is the same disk.",
			s.Given[transport.Source], s.State.Job.Disks[transport.Source].Name))
	}
	return lines
}

// moveCommand starts the command that follows a disk to a new address, which run and serve cannot do.
func (s *Situation) moveCommand() string {
	verb := "resume"
	switch s.Verb {
	case recovery.Sync:
		verb = "sync"
	case recovery.Verify:
		verb = "verify"
	default:
	}
	return text.Command(verb, "--journal", s.Dir)
}

func (s *Situation) afterOverwriting() []string {
	drop := "If it holds a newer copy, leave it alone and drop this job: " + text.Command("forget", "--journal", s.Dir)
	verb := "resume"
	if s.State.HasClientWrites() {
		drop = "Clients may have used the destination without nbdcpy."
	} else if s.State.Finished() {
		verb = "sync"
	}
	return []string{
		drop,
		"This lists how it differs from what this job copied: " + text.Command("verify", "--journal", s.Dir),
		"To make it this job's copy all the same: " + text.Command(slices.Concat(
			[]string{verb, "--journal", s.Dir}, status.MoveFlag(transport.Destination, s.State.Job.Disks[transport.Destination].Words))...),
	}
}

func (s *Situation) nextCommand() string {
	next, ok := recovery.Next(s.State, s.Overtaken)
	if !ok {
		return ""
	}
	// The journal takes a new address only once its disk has passed the checks.
	for side, given := range s.Given {
		if given != nil {
			next.Disks[side] = journal.Disk{Words: given.Address(), Name: given.String()}
		}
	}
	return status.Command(s.Dir, s.State, next)
}
