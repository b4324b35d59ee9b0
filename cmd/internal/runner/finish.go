package runner

import (
	"errors"
	"fmt"
	"time"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/report"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/units"
	"nbdcpy/journal"
	"nbdcpy/scheduler"
)

// finish lets go of the job, and only then tells those who wait for its end.
func (t *tenure) finish(err error) report.Outcome {
	t.helpers.Wait()
	state := t.found
	if t.session != nil && t.folder.HasJob() {
		state = t.session.State()
	}
	err = t.release(state, err)
	err = exit.AfterSignal(t.explain(state, err), int(t.signalCode.Load()))

	outcome := report.Outcome{Err: err, Elapsed: time.Since(t.began), Verification: t.verification}
	if t.session == nil && exit.Code(err) != exit.Differs {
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
	if t.verification != nil && err == nil && len(t.verification.Damaged) == 0 {
		t.List.Reinstate(t.folder.Dir()) // whoever wrote there, it holds this job's copy
	}
	removing := state != nil && t.List.Keeps(t.folder.Dir()) && (state.Job.Piped || err == nil && !state.HasClientWrites())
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

// summary says what a tenure that succeeded has done.
func (t *tenure) summary(s *status.Status, elapsed time.Duration) string {
	switch {
	case t.decision.Idle() && s.Completed.IsZero():
		return "the job is already complete: " + units.Bytes(s.SizeBytes) + " confirmed"
	case t.decision.Idle():
		return fmt.Sprintf("the job is already complete: %s confirmed, completed on %s", units.Bytes(s.SizeBytes), s.Completed.Local().Format(time.DateTime))
	case !t.decision.Copies() && !t.decision.Serves():
		return ""
	}
	what := "complete"
	if s.Pass > 1 {
		what = fmt.Sprintf("pass %d complete", s.Pass)
	}
	if !s.Durable {
		what += ", but the destination cannot flush"
	}
	if t.found != nil && t.found.Job.Pass == s.Pass {
		return fmt.Sprintf("%s: %s, the last %s in %s (in all, %s)", what, units.Bytes(s.SizeBytes),
			units.Bytes(s.SizeBytes-t.found.ConfirmedBytes()), units.Elapsed(elapsed), s.Moved())
	}
	return fmt.Sprintf("%s: %s in %s (%s)", what, units.Bytes(s.SizeBytes), units.Elapsed(elapsed), s.Moved())
}
