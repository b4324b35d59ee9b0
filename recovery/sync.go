package recovery

import (
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// newPass checks the destination, and begins the pass that was asked for.
func (s *Session) newPass() error {
	if err := s.prepare([2]scheduler.Scrutiny{scheduler.AnyDisk, scheduler.ByWitnessesAlone}, true); err != nil {
		return err
	}
	return s.beginPass(s.decision.Bitmap)
}

func (s *Session) beginPass(bitmap string) error {
	state, job := s.store.State(), s.job
	from, to := s.loop.Info(src), s.loop.Info(dst)
	if !job.Ranged || job.OpenEnded {
		job.Length = from.Size - job.Disks[src].Offset
	}
	needed := job.Disks[dst].Offset + job.Length
	switch {
	case from.Size < job.Disks[src].Size:
		return refuse("the source has shrunk from %d to %d bytes; copy it anew with run --restart", job.Disks[src].Size, from.Size)
	case bitmap != "" && from.Medium != transport.Export:
		return refuse("only an NBD server has dirty bitmaps, and the source is not one")
	case to.Medium == transport.File, to.Missing:
		job.Prepared = job.Prepared && (to.Size == needed || job.Ranged && to.Size > needed)
	case to.Size >= 0 && to.Size < needed, job.Length > maxLength:
		return refuse("the source has grown to %d bytes, and the destination has only %d", from.Size, to.Size)
	}
	if job.Prepared {
		job.Disks[dst].Size = to.Size
	}
	job.Disks[src].Size, job.Bitmap = from.Size, bitmap
	job.Pass++

	// What the destination holds is in doubt where a verification found damage,
	// and in a last block that has grown.
	events := onDamage(state, journal.Claim)
	for bytes := range state.Bad.All() { //nolint:errcheck // the values are the disk's errors
		// A block with filled gaps is tried again, whatever a bitmap says.
		events = append(events, journal.Event{Kind: journal.Claim, Span: journal.Span{Start: job.BlockAt(bytes.Start), End: job.BlockAt(bytes.End-1) + 1}})
	}
	if end := s.job.Blocks().End; job.Length > s.job.Length && s.job.Origin(end) > s.job.Length {
		events = append(events, journal.Event{Kind: journal.Claim, Span: journal.Span{Start: end - 1, End: end}})
	}
	s.job = job
	// A range that has grown may now reach into its own source, or into another job's.
	if err := s.vetForWriting(true); err != nil {
		return err
	}
	if job.OpenEnded {
		if err := s.onDestination(scheduler.ByWitnessesAlone, s.lock()); err != nil {
			return err
		}
	}
	begun := func(c *journal.Course) {
		c.Stage, c.Completed, c.Sync, c.Stamps[src] = journal.Copying, time.Time{}, journal.Order{}, s.sourceStamp()
	}
	return s.begin(begun, append(events,
		s.tally(func(summary *journal.Summary) {
			*summary = journal.Summary{Links: summary.Links, Volatile: summary.Volatile, Unsettled: summary.Unsettled}
		}),
		s.note("started", "started pass %d", job.Pass),
	)...)
}

// survey confirms, without reading them, the blocks that the last pass
// confirmed and the bitmap leaves unmarked. The rest stays owed.
func (s *Session) survey() error {
	last := s.job.Pass - 1
	plan := s.plan(scheduler.Survey, s.store.State(), func(mark journal.Mark) bool {
		return mark.Content > journal.Uncertain && mark.Pass == last
	})
	if err := s.run(plan); err != nil {
		return err
	}
	s.job.Bitmap = ""
	return s.loop.Append(s.define())
}
