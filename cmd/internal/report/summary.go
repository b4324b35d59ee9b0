package report

import (
	"fmt"
	"time"

	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/units"
	"nbdcpy/journal"
	"nbdcpy/recovery"
)

// Summarize says what a pass that succeeded has done. found is the job as it was before, or nil.
func (o *Outcome) Summarize(d *recovery.Decision, found *journal.State) {
	s := o.Status
	size, what := units.Bytes(s.SizeBytes), "complete"
	if s.Pass > 1 {
		what = fmt.Sprintf("pass %d complete", s.Pass)
	}
	if !s.Durable {
		what += ", but the destination cannot flush"
	}
	switch {
	case d.Idle():
		if o.Summary = "the job is already complete: " + size + " confirmed"; !s.Completed.IsZero() {
			o.Summary += ", completed on " + s.Completed.Local().Format(time.DateTime)
		}
	case !d.Copies() && !d.Serves():
		return
	case found != nil && found.Job.Pass == s.Pass:
		o.Summary = fmt.Sprintf("%s: %s, the last %s in %s (in all, %s)", what, size, units.Bytes(s.SizeBytes-found.ConfirmedBytes()), units.Elapsed(o.Elapsed), s.Moved())
	default:
		o.Summary = fmt.Sprintf("%s: %s in %s (%s)", what, size, units.Elapsed(o.Elapsed), s.Moved())
	}
	o.Summary += fmt.Sprintf(", from %s to %s", s.Source.URI, s.Destination.URI)
}

// Rehearsed says what a dry run has found. dataBytes is negative for a pipe, and readsAll says that the pass would read all the data.
func (o *Outcome) Rehearsed(job *journal.Job, d *recovery.Decision, dataBytes int64, readsAll bool) {
	o.Measure, o.Summary = &Measure{DryRun: true}, "dry run: a pipe's size and data are not known until it is read"
	if !job.Unbounded {
		o.Measure.SizeBytes, o.Summary = &job.Length, "dry run: "+units.Bytes(job.Length)+" in all"
	}
	if dataBytes >= 0 {
		o.Measure.DataBytes = &dataBytes
		o.Summary += ", with " + units.Bytes(dataBytes) + " of data to read"
	}
	if hash := &d.Intent.Hash; !readsAll && (hash.Owed() || hash.Algorithm != "" && d.Intent.Sync.Asked) {
		o.Summary += ", and perhaps all the rest for the blkhash"
	}
	o.Summary += "; nothing was written"
}

// SummarizeGroup says what has been done with a VM's disks. idle says that they were copied already.
func (o *Outcome) SummarizeGroup(idle bool) {
	s := o.Status
	disks := units.Count(int64(len(s.Disks)), "disk") + " with " + units.Bytes(s.SizeBytes)
	switch moved := s.VM.Final == status.FinalDone; {
	case idle:
		o.Summary = fmt.Sprintf("the job is already complete: %s, completed on %s", disks, s.Completed.Local().Format(time.DateTime))
	case moved:
		o.Summary = fmt.Sprintf("moved in %s: the old guest is off, and pass %d has its last state; the downtime so far is %s; %s",
			units.Elapsed(o.Elapsed), s.Pass, s.VM.Downtime(), disks)
	default:
		o.Summary = fmt.Sprintf("pass %d complete: one instant of %s in %s (%s)", s.Pass, disks, units.Elapsed(o.Elapsed), s.Moved())
	}
	o.Summary += ", from " + s.Source.URI
	for _, disk := range s.Disks {
		o.Summary += fmt.Sprintf(", %s to %s", disk.Name, disk.Destination.URI)
	}
	if !s.Durable {
		o.Summary += "; a destination cannot flush"
	}
}
