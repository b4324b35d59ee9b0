package runner

import (
	"time"

	"nbdcpy/cmd/internal/advice"
	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/report"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/journal"
	"nbdcpy/transport"
)

// finish lets go of the job, and only then tells those who wait for its end.
func (p *process) finish(err error) report.Outcome {
	p.helpers.Wait()
	err = exit.UnlessSealed(err, &p.report)
	var state *journal.State // nil unless the folder holds this job
	if p.job != nil && p.job.State() != nil && !p.jobless() {
		state = p.state()
	}
	var outcome report.Outcome
	if err == nil && state != nil && p.Work.Hashing != nil && state.Course.Hash.Algorithm != "" {
		outcome.Hash, err = p.Work.Hashing.Deliver(state.Course.Hash.Sum)
	}
	p.release(err)
	if p.report.Finished {
		outcome.Verification = &p.report
	}
	situation := advice.Situation{State: state, Verb: p.Work.Verb, Given: p.given, Verified: p.report.Finished, Tried: p.session != nil, Jobless: p.jobless()}
	if state != nil {
		situation.Dir, situation.Overtaken = p.job.Dir(), p.List.Overtaken(p.job.Dir(), state.Job.ID)
		situation.Copies = p.pass != nil && p.pass.Decision.Copies()
	}
	err = exit.AfterSignal(situation.Explain(err), int(p.signalCode.Load()))
	outcome.Err, outcome.Elapsed = err, time.Since(p.began)

	switch {
	case p.Work.DryRun && err == nil:
		// Only a new job that goes by no list of changes is sure to hash the data as it passes.
		outcome.Rehearsed(&p.state().Job, &p.pass.Decision, p.report.DataBytes, p.found == nil && len(p.Work.Lists.Changed) == 0 && p.Work.Bitmap == "")
	case p.jobless(), p.session == nil && (state == nil || exit.Code(err) != exit.Differs):
	default:
		final := p.final(err)
		if p.control != nil {
			p.control.Finish(final)
		}
		if state != nil {
			outcome.Status = &final.Status
		}
		if err == nil {
			outcome.Summarize(&p.pass.Decision, p.found)
		}
	}
	return outcome
}

func (p *process) final(err error) *status.Snapshot {
	final := status.Take(p.job.Dir(), p.state(), p.data.Load(), nil)
	if final.Ended(err); p.session != nil {
		sides := p.session.Progress().Sides
		final.Source.WireBytes, final.Destination.WireBytes = sides[transport.Source].WireBytes, sides[transport.Destination].WireBytes
	}
	return final
}

// release closes the job, and removes a journal that has served its purpose.
func (p *process) release(err error) {
	if p.job == nil {
		return
	}
	if p.control != nil {
		p.control.Unlisten()
	}
	// Only the journal knows where clients have written, and what could not be read.
	state, kept := p.job.State(), p.List.Keeps(p.job.Dir())
	removing := kept && state != nil && p.pass != nil && p.pass.Recorded() && (state.Job.Piped || err == nil && !state.HasClientWrites() && state.Bad.Len() == 0)
	p.listing.Relist(state, removing, p.Child == nil)
	letGo := p.job.Close
	if removing || kept && !p.job.Exists() {
		letGo = p.job.Remove
	}
	if err := letGo(); err != nil {
		p.Out.Warn("cannot remove the journal: %v", err)
	}
}
