package runner

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/report"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/cmd/internal/units"
	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// finish lets go of the job, and only then tells those who wait for its end.
func (t *tenure) finish(err error) report.Outcome {
	t.helpers.Wait()
	var state *journal.State
	if t.session != nil && t.folder.HasJob() {
		state = t.session.State()
	}
	err = t.release(state, err)
	err = exit.AfterSignal(t.explain(state, err), int(t.signalCode.Load()))

	outcome := report.Outcome{Err: err, Elapsed: time.Since(t.began), Verification: t.verification}
	if t.session == nil {
		return outcome
	}
	final := status.Take(t.folder.Dir(), t.state(), t.data.Load(), nil)
	final.ExitCode = new(exit.Code(err))
	if err != nil && !errors.Is(err, scheduler.ErrStopped) {
		if final.Error = new(err.Error()); final.State == status.Interrupted {
			final.State = status.Failed
		}
	}
	if t.control != nil {
		t.control.Finish(final)
	}
	if state != nil {
		outcome.Status, outcome.Summary = &final.Status, t.summary(&final.Status, outcome.Elapsed)
	}
	return outcome
}

// release closes what is still open, and removes a journal that has served its purpose.
func (t *tenure) release(state *journal.State, err error) error {
	if t.store != nil {
		err = errors.Join(err, t.store.Close())
	}
	if t.lock != nil {
		t.lock.Release()
	}
	if t.folder == nil {
		return err
	}
	if t.control != nil {
		t.control.Unlisten()
	}
	removing := state != nil && t.List.Keeps(t.folder.Dir()) && (state.Job.Piped || err == nil && state.Complete())
	t.relist(state, removing)
	letGo := t.folder.Close
	if removing || t.List.Keeps(t.folder.Dir()) && !t.folder.HasJob() {
		letGo = t.folder.Remove
	}
	if errFolder := letGo(); errFolder != nil {
		t.Out.Warn("cannot remove the journal: %v", errFolder)
	}
	return err
}

// explain adds to an error how far the job got, and the command that goes on.
func (t *tenure) explain(state *journal.State, err error) error {
	stopped := errors.Is(err, scheduler.ErrStopped)
	if _, advised := errors.AsType[*exit.Advice](err); err == nil || advised {
		return err
	}
	switch {
	case state == nil && stopped:
		return fmt.Errorf("%w before anything was written", err)
	case state == nil || exit.Code(err) == exit.Refused:
		return err
	case state.Job.Piped && t.work.Verb == Copy && !state.Complete():
		return exit.Advise(err, "A copy through a pipe cannot be resumed: run it again from the start.")
	case stopped && !state.Complete():
		s := status.Take(t.folder.Dir(), state, nil, nil)
		err = fmt.Errorf("%w with %s", err, s.Headline())
	case exit.Code(err) == exit.Differs && t.work.Verb == Copy && state.Complete() && t.verification == nil:
		// An earlier verification found the damage.
	case exit.Code(err) == exit.Differs && t.verification == nil:
		return exit.Advise(err, "Bring the job's own disk back, or name its new address with --source or --destination.")
	}
	return &exit.Advice{Err: err, Next: t.nextCommand(state, err)}
}

func (t *tenure) nextCommand(state *journal.State, err error) string {
	var args []string
	switch w := &t.work; {
	case state.Job.Piped && (w.Verb != Verify || t.verification != nil):
		return ""
	case errors.Is(err, scheduler.ErrDiffers) && state.BytesWith(journal.Foreign) > 0:
		return "" // neither repair nor sync will copy over a disk that clients have written to
	case errors.Is(err, scheduler.ErrDiffers) && (w.Check.Repair || w.Check.Compare):
		// A source that no longer matches the checksums takes a new pass.
		if args = []string{"sync"}; t.Flags.NoExtents {
			args = append(args, "--no-extents")
		}
	case errors.Is(err, scheduler.ErrDiffers):
		args = []string{"verify", "--repair"}
	case w.Verb == Sync && state.Job.Pass == t.found.Job.Pass:
		// The new pass has not begun, so resume would know nothing of it.
		if args = []string{"sync"}; w.Bitmap != "" {
			args = append(args, "--bitmap="+w.Bitmap)
		}
	case w.Verb == Verify && t.verification == nil:
		args = t.sameVerification()
	default:
		args = []string{"resume"}
	}
	args = append(args, "--journal", t.folder.Dir())
	for side, disk := range t.job.Disks {
		// The journal takes a new address only once its disk has passed the checks.
		if status.Withheld(disk.Words) || !slices.Equal(disk.Words, state.Job.Disks[side].Words) {
			args = append(args, status.MoveFlag(transport.Side(side), disk.Words)...)
		}
	}
	return text.Command(args...)
}

// sameVerification returns the verb and flags that go on with this one.
func (t *tenure) sameVerification() []string {
	args := []string{"verify"}
	for i, set := range []bool{t.work.Check.Compare, t.work.Check.Repair, t.Flags.NoExtents} {
		if set {
			args = append(args, [...]string{"--compare", "--repair", "--no-extents"}[i])
		}
	}
	return args
}

// summary says what a tenure that succeeded has done.
func (t *tenure) summary(s *status.Status, elapsed time.Duration) string {
	switch {
	case t.work.Verb == Verify:
		return ""
	case t.work.Verb == Copy && t.found != nil && t.found.Complete():
		return "the job is already complete: " + units.Bytes(s.SizeBytes) + " confirmed"
	}
	what := "complete"
	if s.Pass > 1 {
		what = fmt.Sprintf("pass %d complete", s.Pass)
	}
	if !s.Durable {
		what += ", but the destination cannot flush"
	}
	if t.found != nil && t.work.Verb != Sync {
		return fmt.Sprintf("%s: %s, the last %s in %s (in all, %s)", what, units.Bytes(s.SizeBytes),
			units.Bytes(s.SizeBytes-t.found.ConfirmedBytes()), units.Elapsed(elapsed), s.Moved())
	}
	return fmt.Sprintf("%s: %s in %s (%s)", what, units.Bytes(s.SizeBytes), units.Elapsed(elapsed), s.Moved())
}
