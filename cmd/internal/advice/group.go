package advice

import (
	"errors"
	"fmt"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/recovery"
	"nbdcpy/scheduler"
)

// ExplainGroup is Situation.Explain for the jobs of a VM.
func ExplainGroup(err error, dir string, state *recovery.GroupState) error {
	if _, advised := errors.AsType[*exit.Advice](err); err == nil || advised {
		return err
	}
	if e, ok := errors.AsType[*recovery.ClientsError](err); ok {
		return exit.Advise(err, aroundClients(e)...)
	}
	s := status.TakeGroup(dir, state, nil)
	advice := &exit.Advice{Err: err}
	if move := state.Record.Move; move.Asked && !move.Done && (!move.Pressed.IsZero() || !move.Off.IsZero()) {
		advice.Lines = []string{"The old guest may be off. Do not start a guest on the copy: it is not the last state yet."}
	}
	switch code := exit.Code(err); {
	case errors.Is(err, scheduler.ErrStopped) && s.Percent < 100:
		advice.Err, advice.Next = fmt.Errorf("%w with %s", err, s.Headline()), s.Next
	case errors.Is(err, recovery.ErrOutdated):
		advice.Lines = append(advice.Lines, "If no guest has used the copy, this brings it up to date: "+text.Command("sync", "--final", "--journal", dir))
	case errors.Is(err, recovery.ErrOtherDisks):
		advice.Lines = append(advice.Lines, "If this is the right VM, sync --restart SRC DST makes a new job that keeps what the copies have right.")
	case errors.Is(err, recovery.ErrOverwritten), errors.Is(err, recovery.ErrGone):
		advice.Lines = append(advice.Lines, "If the copy has been put to use, leave it alone and drop this job: "+text.Command("forget", "--journal", dir), StartAgain(dir, false))
	case code == exit.Differs && s.DamagedBytes > 0:
		advice.Lines = append(advice.Lines, "The command below writes the VM's data there. Do not run it if the copy has since been put to use, and holds newer data.")
		advice.Next = s.Next
	case code != exit.Differs && code != exit.Refused:
		advice.Next = s.Next
	}
	return advice
}
