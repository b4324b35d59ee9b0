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
	"nbdcpy/transport"
)

// finish lets go of the job, and only then tells those who wait for its end.
func (h *holder) finish(err error) report.Outcome {
	h.helpers.Wait()
	if h.jobless {
		return h.finishJobless(err)
	}
	state := h.found
	if h.session != nil && h.folder.HasJob() {
		state = h.session.State()
	}
	if err == nil {
		err = h.writeHash(state)
	}
	err = h.release(state, err)
	err = exit.AfterSignal(h.explain(state, err), int(h.signalCode.Load()))

	outcome := report.Outcome{Err: err, Elapsed: time.Since(h.began), Verification: h.verification}
	if h.session == nil && exit.Code(err) != exit.Differs {
		return outcome
	}
	final := status.Take(h.folder.Dir(), h.state(), h.data.Load(), nil)
	if final.ExitCode = new(exit.Code(err)); h.session != nil {
		sides := h.session.Progress().Sides
		final.Source.WireBytes, final.Destination.WireBytes = sides[transport.Source].WireBytes, sides[transport.Destination].WireBytes
	}
	if err != nil && !errors.Is(err, scheduler.ErrStopped) {
		if final.Error = new(err.Error()); final.State == status.Interrupted {
			final.State = status.Failed
		}
	}
	if h.control != nil {
		h.control.Finish(final)
	}
	if state != nil {
		outcome.Status, outcome.Summary = &final.Status, h.summary(&final.Status, outcome.Elapsed)
		if outcome.Summary != "" {
			outcome.Summary += fmt.Sprintf(", from %s to %s", final.Source.URI, final.Destination.URI)
		}
	}
	if err == nil && h.hashes() && h.work.Hashing.File() == "" {
		outcome.Hash = state.Course.Hash.Sum
	}
	return outcome
}

// release closes what is still open, and removes a journal that has served its purpose.
func (h *holder) release(state *journal.State, err error) error {
	if h.store != nil {
		err = errors.Join(err, h.store.Close())
	}
	if h.lock != nil {
		h.lock.Release()
	}
	if h.folder == nil {
		return err
	}
	if h.control != nil {
		h.control.Unlisten()
	}
	if h.verification != nil && err == nil && state.Job.Disks[transport.Destination].Name == h.job.Disks[transport.Destination].Name {
		h.List.Reinstate(h.folder.Dir()) // whoever wrote there, it holds this job's copy
	}
	// Only the journal knows where clients have written, and what could not be read.
	removing := state != nil && h.List.Keeps(h.folder.Dir()) && (state.Job.Piped || err == nil && !state.HasClientWrites() && state.Bad.Len() == 0)
	h.relist(state, removing)
	letGo := h.folder.Close
	if removing || h.List.Keeps(h.folder.Dir()) && !h.folder.HasJob() {
		letGo = h.folder.Remove
	}
	if errFolder := letGo(); errFolder != nil {
		h.Out.Warn("cannot remove the journal: %v", errFolder)
	}
	return err
}

// summary says what a verb that succeeded has done.
func (h *holder) summary(s *status.Status, elapsed time.Duration) string {
	switch {
	case h.decision.Idle() && s.Completed.IsZero():
		return "the job is already complete: " + units.Bytes(s.SizeBytes) + " confirmed"
	case h.decision.Idle():
		return fmt.Sprintf("the job is already complete: %s confirmed, completed on %s", units.Bytes(s.SizeBytes), s.Completed.Local().Format(time.DateTime))
	case !h.decision.Copies() && !h.decision.Serves():
		return ""
	}
	what := "complete"
	if s.Pass > 1 {
		what = fmt.Sprintf("pass %d complete", s.Pass)
	}
	if !s.Durable {
		what += ", but the destination cannot flush"
	}
	if h.found != nil && h.found.Job.Pass == s.Pass {
		return fmt.Sprintf("%s: %s, the last %s in %s (in all, %s)", what, units.Bytes(s.SizeBytes),
			units.Bytes(s.SizeBytes-h.found.ConfirmedBytes()), units.Elapsed(elapsed), s.Moved())
	}
	return fmt.Sprintf("%s: %s in %s (%s)", what, units.Bytes(s.SizeBytes), units.Elapsed(elapsed), s.Moved())
}
