package sim

import (
	"bytes"
	"errors"
	"maps"

	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/scheduler"
)

// expect notes what a request that is about to be made entitles its maker to.
func (w *world) expect(r recovery.Request, d *recovery.Decision) {
	switch r.Verb {
	case recovery.Sync:
		if w.seen != nil {
			w.owedPass, w.sourceAhead = w.seen.Job.Pass+1, false
		}
	case recovery.Verify:
		w.sought = maps.Clone(w.damaged)
	default:
	}
	// A block that the destination keeps failing to read counts as damaged, and
	// one that the source garbles differs.
	faulty := w.weather.errors > 0 || w.weather.garble > 0
	w.doubt = w.doubt || w.weather.garble > 0 && d.Intent.Hash.Algorithm != ""
	compares := d.Intent.Check.Compare || w.seen != nil && w.seen.BytesWith(journal.Cloned) > 0
	w.doubt = w.doubt || d.Verifies() && (faulty || compares && (w.sourceAhead || w.seen.Job.Pass < w.owedPass || len(w.mixed) > 0))
}

// checkResult holds how a process ended against the world.
func (w *world) checkResult(p *process, report recovery.Report, err error) {
	if report.Finished {
		w.checkReport(report, err)
	}
	switch state := w.seen; {
	case err == nil:
		w.checkSuccess(p)
	case w.gaveUp(err):
		w.require(w.flaw != nil && !interrupted(err), "the verb gives up for good: %v", err)
	case errors.Is(err, scheduler.ErrDiffers):
		w.require(p.misled || w.doubt || len(w.damaged) > 0 || w.sourceAhead || state.Job.Pass < w.owedPass, "the disks are right, and the verb says %v", err)
	case w.weather != weather{}:
		w.require(interrupted(err), "the verb failed: %v", err)
	default:
		stopped := p.decision.Serves() && p.request.Lazy && errors.Is(err, scheduler.ErrStopped)
		w.require(stopped || report.Finished && !state.Finished() && errors.Is(err, scheduler.ErrUnfinished), "the verb failed in calm: %v", err)
	}
}

// checkSuccess is what exit 0 promises. That the confirmed blocks are durable and
// hold their pass's source has been checked all along.
func (w *world) checkSuccess(p *process) {
	state, d := w.seen, &p.decision
	job := &state.Job
	w.require(state.Finished() && job.Pass >= w.owedPass, "success, and what was asked is not done")
	w.require(len(w.known) == 0, "success over known damage")
	switch {
	case !d.Copies():
		if hash := &state.Course.Hash; p.request.Verb == recovery.Resume && !w.mixed[job.Pass] {
			w.checkHash(hash, rangeOf(w.sources[job.Pass-1], job, 0, journal.Span{End: job.Length}))
		}
	case w.mixed[job.Pass]:
		w.require(d.Intent.AllowChanges || !p.misled, "success, and the source changed during the pass")
	default:
		w.require(job.Ranged || job.Length == int64(len(w.disks[src].cache)), "success, and the copy is short")
		all := journal.Span{End: job.Length}
		w.require(bytes.Equal(rangeOf(w.sources[job.Pass-1], job, 0, all), rangeOf(w.counted(), job, 0, all)), "success, and the copy differs")
		w.checkHash(&state.Course.Hash, rangeOf(w.counted(), job, 0, all))
		w.sourceAhead = false
	}
}

func (w *world) checkReport(report recovery.Report, err error) {
	job, found := &w.seen.Job, map[int64]bool{}
	for _, bytes := range report.Damaged {
		for block := job.BlockAt(bytes.Start); block <= job.BlockAt(bytes.End-1); block++ {
			found[block] = true
		}
	}
	for block := range w.sought {
		w.require(found[block] || !w.seen.ConfirmedAt(block), "verify missed the damage in block %d", block)
	}
	for block := range found {
		_, wasDamaged := w.flipped[block]
		w.require(wasDamaged || w.doubt, "verify finds damage in block %d, which has none", block)
	}
	w.require(err != nil || len(w.seen.DamagedRanges()) == 0, "verify leaves damage, and succeeds")
}
