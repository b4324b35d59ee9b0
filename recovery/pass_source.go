package recovery

import (
	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// unwrapping says what work the pass can spare a source that is compressed, or on the web.
func (p *Pass) unwrapping() transport.Unwrapping {
	d, course := &p.Decision, &p.Decision.Intent
	u := transport.Unwrapping{KeepsDownload: p.Recorded()}
	// A client cannot be asked to give bytes back, and no pass follows a repair.
	u.Early = isWrapped(&d.Job.Disks[src]) && (course.Kind == journal.Plain && !course.Check.Repair || d.Measures())
	// Only such a job can be made longer, and has nothing else that goes by its size.
	to := p.Ends[dst]
	u.Guesses = p.spec != nil && d.Copies() && !d.Job.Ranged && !course.Adopts && course.Lists == journal.Lists{} &&
		!isImage(&d.Job.Disks[dst]) && !to.IsStream() && !to.IsNull()
	if !d.has(newPass) {
		u.Expected = transport.Stamp(course.Stamps[src])
	}
	u.StampOnly = d.Idle() && !d.request.Unsure && u.Expected != transport.Stamp{}
	return u
}

// dropDownload removes what has been downloaded of a source.
func (p *Pass) dropDownload(source journal.Disk) {
	if p.Recorded() {
		transport.Address(source.Words).RemoveDownload()
	}
}

// dropFarDownload has to come while the far end is there. One that stays is removed in time, as any that is abandoned.
func (p *Pass) dropFarDownload(s *Session) {
	if p.Recorded() && p.Ends[src].IsFarURL() && s.connectedTo(src) && s.store.State().Finished() {
		spent := transport.Op{Kind: transport.Flush, Side: src, Flags: transport.Spent}
		_ = s.loop.Run(scheduler.Plan{Sides: [2]scheduler.Scrutiny{src: scheduler.AnyDisk}, Chores: []transport.Op{spent}, Within: lastLookWithin})
	}
}

// dropSpentDownloads follows a pass. had is the source that the job had before it.
func (p *Pass) dropSpentDownloads(had journal.Disk, sealed bool) {
	if state := p.job.state; state != nil && state.Job.Disks[src].Name != had.Name {
		p.dropDownload(had)
	}
	if sealed && p.job.state != nil && p.job.state.Finished() {
		p.dropDownload(p.Decision.Job.Disks[src])
	}
}
