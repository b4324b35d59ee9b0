package recovery

import (
	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// enter is the one way to a write. It passes the begin gate, unless Start has, records the job, has
// the destination's host remember it, and gives a destination file its size. In that order: the journal
// must know of the job before any disk changes. lists are those that no pass has gone by yet.
func (s *Session) enter(lists journal.Lists, change func(*journal.Course), events ...journal.Event) error {
	if !s.fresh {
		if err := s.begin(lists, s.config.Approve); err != nil {
			return err
		}
	}
	if writer := s.loop.Info(src).Writer; writer != "" {
		events = append(events, s.note("warning", "the source may change while it is copied: %s; copy from a snapshot", writer))
	}
	events = append(events, s.caveats()...)
	events = append(events, s.vouchForBitmap(&s.job.Bitmap)...)
	s.overtake()
	state, to := s.store.State(), s.loop.Info(dst)
	course := state.Course
	change(&course)
	tenure, recorded := s.tenure(s.decision.Serves() || s.fresh && course.Kind == journal.Served || state.HasClientWrites())
	course.Stamps[dst], course.Turn, course.Unsealed = s.openStamp(), tenure.Number, false
	s.reading = s.loop.Info(src).Reading
	course.Provisional = course.Provisional || s.reading != 0
	if err := s.loop.Append(append(append(s.adopt(s.job), journal.Event{Kind: journal.Steer, Course: &course}), events...)...); err != nil {
		return err
	}
	s.entered = true
	s.regain() // the journal has what the audit found
	if !s.dry {
		if err := s.settle(tenure, !recorded && to.Custody != nil); err != nil {
			return err
		}
	}
	s.announce()
	return nil
}

// settle makes the first changes on the destination. One that is missing can carry its tenure only once it is made.
func (s *Session) settle(tenure transport.Tenure, now bool) (err error) {
	if now {
		err = s.onDestination(scheduler.AnyDisk, record(tenure))
	}
	if err == nil && !s.job.Prepared {
		size := s.job.Disks[dst].Offset + s.job.Length
		s.blank = !s.job.Ranged && (s.job.Unbounded || s.loop.Info(dst).Missing)
		if s.job.Unbounded {
			size = s.job.Disks[dst].Offset
		} else if s.job.Ranged {
			size = max(size, s.job.Disks[dst].Size)
		}
		err = s.resize(size, record(tenure))
	}
	if custody := s.loop.Info(dst).Custody; err == nil && custody != nil && custody.Trouble != "" {
		return s.loop.Append(s.note("warning", "jobs that others run cannot be kept apart from this one: %s", custody.Trouble))
	}
	return err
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

// resize gives the destination its size, if it can have any. created follows the making of one that is missing.
func (s *Session) resize(size int64, created ...transport.Op) error {
	to, op := s.loop.Info(dst), transport.Op{Kind: transport.Resize, Side: dst, Length: size}
	switch {
	case to.Medium == transport.File && s.job.Ranged:
		op.Flags = transport.GrowOnly
	case to.Medium == transport.File:
	case to.Missing: // an image, which has whole sectors, and as a VMDK at least one
		op.Length = max(size+-size&(to.MinBlock-1), to.MinBlock)
	case to.Size >= 0 && to.Size < size:
		return refuse("the destination is too small: it has %d bytes, and the copy needs %d", to.Size, size)
	}
	if to.Missing {
		if err := s.onDestination(scheduler.AnyDisk, append([]transport.Op{op}, created...)...); err != nil {
			return err
		}
		s.meet(dst, s.loop.Info(dst))
	} else if to.Medium == transport.File {
		if err := s.onDestination(scheduler.AnyDisk, op); err != nil {
			return err
		}
	}
	s.job.Disks[dst].Size, s.job.Prepared = s.loop.Info(dst).Size, true
	if s.oneDisk() {
		s.job.Disks[src].Size = s.job.Disks[dst].Size
	}
	return s.loop.Append(s.define(), s.steer(func(c *journal.Course) { c.Stamps[dst] = s.openStamp() }))
}
