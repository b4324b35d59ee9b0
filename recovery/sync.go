package recovery

import (
	"cmp"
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

const noBitmaps = "only an NBD server has dirty bitmaps, and the source is not one"

func (s *Session) beginPass(bitmap string) error {
	state, job := s.store.State(), s.job
	from, to := s.loop.Info(src), s.loop.Info(dst)
	lists := state.Course.SyncLists
	if !job.Ranged || job.OpenEnded {
		job.Length = from.Size - job.Disks[src].Offset
	}
	needed := job.Disks[dst].Offset + job.Length
	switch {
	case from.Size < job.Disks[src].Size:
		return refuse("the source has shrunk from %d to %d bytes; sync --restart SRC DST makes a new job that keeps what is right", job.Disks[src].Size, from.Size)
	case bitmap != "" && from.Medium != transport.Export:
		return refuse(noBitmaps)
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
	given := lists
	if err := s.refuseUnscoped(state, from.Size); err != nil {
		return err
	}
	events = append(events, s.vouchForBitmap(&job.Bitmap)...)
	if lists.Changed.ID != 0 && s.decision.request.Verb != Sync && from.Stamp.Modified > lists.Changed.Taken {
		lists.Changed = journal.List{}
		events = append(events, s.note("warning", "the source file has changed since the --changed list was given: reading the whole source"))
	}
	if job.Bitmap != "" || lists.Changed.ID != 0 {
		doubt, err := s.vouchForSource(state, lists.Changed, job.Bitmap != "")
		if err != nil {
			return err
		}
		if doubt != "" {
			job.Bitmap, lists.Changed = "", journal.List{}
			events = append(events, s.note("warning", "%s: reading the whole source", doubt))
		}
	}
	if told := state.Complete() && (job.Bitmap != "" || lists.Changed.ID != 0); state.Course.Lists.Used.ID != 0 && lists.Used.ID == 0 && !told {
		events = append(events, s.note("warning",
			"only the ranges of the job's --used list are copied; if others have come into use since it was made, give sync a new list with --used"))
	}
	if end := s.job.Blocks().End; job.Length > s.job.Length && s.job.Origin(end) > s.job.Length {
		events = append(events, journal.Event{Kind: journal.Claim, Span: journal.Span{Start: end - 1, End: end}})
	}
	s.job = job
	if job.OpenEnded { // a range that has grown may now reach into another job's
		if err := s.onDestination(scheduler.ByWitnessesAlone, s.lock()); err != nil {
			return err
		}
	}
	begun := func(c *journal.Course) {
		c.Stage, c.Completed, c.Sync, c.Stamps[src] = journal.Copying, time.Time{}, journal.Order{}, s.sourceStamp()
		c.Lists, c.SyncLists, c.Hash = journal.Lists{Changed: lists.Changed, Used: cmp.Or(lists.Used, c.Lists.Used)}, journal.Lists{}, c.Hash.Anew()
		c.Provisional = false
	}
	return s.enter(given, begun, append(events,
		s.tally(func(summary *journal.Summary) {
			*summary = journal.Summary{Links: summary.Links, Volatile: summary.Volatile, Unsettled: summary.Unsettled}
		}),
		s.note("started", "started pass %d", job.Pass),
	)...)
}
