package runner

import (
	"errors"
	"fmt"
	"slices"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/query"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// explain adds to an error how far the job got, and the command that goes on.
func (h *holder) explain(state *journal.State, err error) error {
	stopped := errors.Is(err, scheduler.ErrStopped)
	if _, advised := errors.AsType[*exit.Advice](err); err == nil || advised {
		return err
	}
	advice := &exit.Advice{Err: err}
	switch differs := exit.Code(err) == exit.Differs; {
	case state == nil && stopped:
		return fmt.Errorf("%w before anything was written", err)
	case state == nil || exit.Code(err) == exit.Refused:
		return err
	case state.Job.Piped && h.decision.Copies() && !state.Finished():
		return exit.Advise(err, "A copy through a pipe cannot be resumed: run it again from the start.")
	case stopped && !state.Complete():
		advice.Err = fmt.Errorf("%w with %s", err, status.Take(h.folder.Dir(), state, nil, nil).Headline())
	case errors.Is(err, recovery.ErrOverwritten):
		return exit.Advise(err, h.afterOverwriting(state)...)
	case errors.Is(err, recovery.ErrGone):
		return exit.Advise(err, "If it has moved, verify --destination checks it there.", startAgain(h.folder.Dir(), state.HasClientWrites()))
	case errors.Is(err, recovery.ErrOutdated):
		return &exit.Advice{Err: err, Next: status.Command(h.folder.Dir(), state, recovery.Request{Verb: recovery.Sync})}
	case differs && h.verification != nil && h.job.Disks[transport.Destination].Name != state.Job.Disks[transport.Destination].Name:
		return exit.Advise(err, "This may be another disk, so the job's destination is still "+state.Job.Disks[transport.Destination].Name+".",
			"To check that one: "+text.Command("verify", "--journal", h.folder.Dir()))
	case differs && state.Course.Stage == journal.Stale:
		advice.Lines = []string{"Stop whatever writes to the source, or copy from a snapshot."}
		if h.work.Verb != recovery.Verify {
			advice.Lines[0] += " With --allow-changes this is only a warning."
		}
	case differs && h.verification == nil && h.session != nil:
		return exit.Advise(err, "Bring the job's own disk back. If it has moved, add --source or --destination, with its new address, to: "+h.moveCommand(),
			"If the destination is the right disk, this lists what has changed on it: "+text.Command("verify", "--journal", h.folder.Dir()))
	}
	if advice.Next = h.nextCommand(state); advice.Next != "" && h.verification != nil && exit.Code(err) == exit.Differs {
		advice.Lines = append(advice.Lines, h.cautions(state)...)
	}
	if obstruction := status.Obstruction(state); obstruction != "" && !stopped {
		advice.Lines = append(advice.Lines, obstruction)
	}
	return advice
}

// cautions go before the command that mends what a verification has found. Only the user knows which disk is the right one.
func (h *holder) cautions(state *journal.State) []string {
	lines := []string{"The command below writes the source's data there. Do not run it if the destination has since been put to use, and holds newer data."}
	if given := h.given[transport.Source]; given.Words != nil && !sameWords(state.Job.Disks[transport.Source].Words, given.Words) {
		lines = append(lines, fmt.Sprintf("It takes %s for the job's source, in place of %s, so make sure that this is the same disk.",
			given.Name, state.Job.Disks[transport.Source].Name))
	}
	return lines
}

// moveCommand starts the command that follows a disk to a new address, which run and serve cannot do.
func (h *holder) moveCommand() string {
	verb := "resume"
	switch h.work.Verb {
	case recovery.Sync:
		verb = "sync"
	case recovery.Verify:
		verb = "verify"
	default:
	}
	return text.Command(verb, "--journal", h.folder.Dir())
}

func (h *holder) afterOverwriting(state *journal.State) []string {
	dir := h.folder.Dir()
	drop := "If it holds a newer copy, leave it alone and drop this job: " + text.Command("forget", "--journal", dir)
	verb := "resume"
	if state.HasClientWrites() {
		drop = "Clients may have used the destination without nbdcpy."
	} else if state.Finished() {
		verb = "sync"
	}
	return []string{
		drop,
		"This lists how it differs from what this job copied: " + text.Command("verify", "--journal", dir),
		"To make it this job's copy all the same: " + text.Command(slices.Concat(
			[]string{verb, "--journal", dir}, status.MoveFlag(transport.Destination, state.Job.Disks[transport.Destination].Words))...),
	}
}

func (h *holder) nextCommand(state *journal.State) string {
	dir := h.folder.Dir()
	next, ok := recovery.Next(state, h.List.Overtaken(dir, state.Job.ID))
	if !ok {
		return ""
	}
	// The journal takes a new address only once its disk has passed the checks.
	next.Disks = h.given
	return status.Command(dir, state, next)
}

// startAgain says how to copy from the start. That would destroy what clients
// wrote, so such a job has to be given up by name.
func startAgain(dir string, holdsWrites bool) string {
	if holdsWrites {
		return "Clients have written to this job's destination. " + giveUp(dir)
	}
	return "To discard the job, use sync SRC DST with --restart, which keeps what the destination has right, or run with --restart, which copies everything."
}

// waysOn follows the refusal of a new job in a folder that holds one.
func (h *holder) waysOn(dir string) []string {
	look := "To look at it: " + text.Command("status", "--journal", dir)
	if query.HoldsWrites(h.List, dir) {
		return []string{"Clients have written to its destination. To serve it again: " + text.Command("resume", "--journal", dir), look}
	}
	return []string{"Add --resume to continue it, or --restart to discard it and start again.",
		"With --restart, sync SRC DST keeps what the destination has right, and run copies everything.", look}
}
