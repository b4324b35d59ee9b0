package recovery

import (
	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// begin records the job, and gives a destination file its size. In that order:
// the journal must know of the job before any disk changes.
func (s *Session) begin(change func(*journal.Course), events ...journal.Event) error {
	if approve := s.config.Approve; approve != nil && !s.fresh {
		if err := approve(&s.job); err != nil {
			return err
		}
	}
	if writer := s.loop.Info(src).Writer; writer != "" {
		events = append(events, s.note("warning", "the source may change while it is copied: %s; copy from a snapshot", writer))
	}
	first := append(s.adopt(s.job), s.steer(func(c *journal.Course) {
		change(c)
		c.Stamps[dst] = s.openStamp()
	}))
	if err := s.loop.Append(append(first, events...)...); err != nil {
		return err
	}
	if !s.job.Prepared && !s.dry {
		size := s.job.Disks[dst].Offset + s.job.Length
		s.blank = !s.job.Ranged && (s.job.Unbounded || s.loop.Info(dst).Missing)
		if s.job.Unbounded {
			size = s.job.Disks[dst].Offset
		} else if s.job.Ranged {
			size = max(size, s.job.Disks[dst].Size)
		}
		if err := s.resize(size); err != nil {
			return err
		}
	}
	s.announce()
	return nil
}

// adopt returns the events that make job the journal's, and say which addresses are new.
func (s *Session) adopt(job journal.Job) []journal.Event {
	events := []journal.Event{{Kind: journal.Define, Job: &job}}
	for side, was := range s.store.State().Job.Disks {
		if is := job.Disks[side]; was.Name != "" && was.Name != is.Name && (side == int(dst) || !s.decision.has(newPass)) {
			events = append(events, s.note("warning", "from now on the job's %s is %s, in place of %s", transport.Side(side), is.Name, was.Name))
		}
	}
	return events
}

// openStamp is the destination's stamp while the job writes to it.
func (s *Session) openStamp() journal.Stamp {
	if s.job.Ranged {
		return journal.Stamp{} // other jobs may have ranges in it
	}
	return journal.Stamp{ID: s.loop.Info(dst).Stamp.ID}
}

func (s *Session) resize(size int64) error {
	switch to := s.loop.Info(dst); {
	case to.Medium == transport.File:
		ops := []transport.Op{{Kind: transport.Resize, Side: dst, Length: size}}
		if s.job.Ranged {
			ops[0].Flags = transport.GrowOnly
		} else if to.Missing {
			ops = append(ops, transport.Op{Kind: transport.Stat, Side: dst})
		}
		if err := s.onDestination(scheduler.AnyDisk, ops...); err != nil {
			return err
		}
	case to.Missing: // an image, which has whole sectors, and as a VMDK at least one
		create := transport.Op{Kind: transport.Resize, Side: dst, Length: max(size+-size&(to.MinBlock-1), to.MinBlock)}
		if err := s.onDestination(scheduler.AnyDisk, create); err != nil {
			return err
		}
	case to.Size >= 0 && to.Size < size:
		return refuse("the destination is too small: it has %d bytes, and the copy needs %d", to.Size, size)
	}
	s.job.Disks[dst].Size, s.job.Prepared = s.loop.Info(dst).Size, true
	if s.oneDisk() {
		s.job.Disks[src].Size = s.job.Disks[dst].Size
	}
	return s.loop.Append(s.define(), s.steer(func(c *journal.Course) { c.Stamps[dst] = s.openStamp() }))
}
