package recovery

import (
	"fmt"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// The first gate. No connection, helper or far end carries a request until it is known to
// lead to the job's disk, as the job left it. admit sees every one of them, and the plan's
// scrutiny then reads its size and witnesses. prepare adds what has happened between processes.

// meeting is what this session has seen of a side.
type meeting struct {
	reached bool
	// identity is that of the latest generation, since it may change with a reboot. stamp is the first.
	identity transport.Identity
	stamp    transport.Stamp
}

// admit is scheduler.Config.Admit. A source is held against its stamp by the pass and the seal.
func (s *Session) admit(side transport.Side, info transport.Info) error {
	first := !s.met[side].reached
	if s.meet(side, info); side == src {
		return nil
	}
	if first {
		s.turn = nextNumber(info.Custody)
		return nil
	}
	return s.stillOurs(info, "")
}

func (s *Session) meet(side transport.Side, info transport.Info) {
	met := &s.met[side]
	if met.reached, met.identity = true, info.Identity; met.stamp.ID == "" {
		met.stamp = info.Stamp
	}
}

// stillOurs holds the destination against what this session has seen of it. when ends the complaint.
func (s *Session) stillOurs(now transport.Info, when string) error {
	was := s.met[dst].stamp.ID
	switch {
	case was != "" && now.Missing:
		return gone("the destination %s no longer exists", s.job.Disks[dst].Name)
	case was != "" && now.Stamp.ID != "" && now.Stamp.ID != was:
		return overwritten("the destination file has been replaced%s", when)
	case s.store == nil: // a new job has yet to learn its range
		return nil
	case s.job.Prepared && !s.job.Unbounded && now.Size >= 0 && now.Size < s.job.Disks[dst].Offset+s.job.Length:
		return gone("the destination is not this job's disk, or has shrunk: it has %d bytes, and had %d", now.Size, s.job.Disks[dst].Size)
	}
	if later := s.laterJob(now, s.turn); later != "" {
		return overwritten("%s has written to the destination%s", later, when)
	}
	return s.vacant(now)
}

// vacant refuses a destination that this session has locked, and that something else writes to all the same.
func (s *Session) vacant(now transport.Info) error {
	if !s.locked || now.Writer == "" {
		return nil
	}
	return scheduler.Classify(transport.ErrBusy, fmt.Errorf("another process is using the destination %s: %s", s.job.Disks[dst].Name, now.Writer))
}

// prepare connects and checks the sides, and for writing locks the destination.
func (s *Session) prepare(sides [2]scheduler.Scrutiny, writing bool) error {
	if !s.job.Prepared {
		// The file may not exist yet, or not have its new size.
		if sides[dst] = scheduler.ByWitnessesAlone; s.store.State().Marks.Len() == 0 {
			sides[dst] = scheduler.AnyDisk
		}
	}
	plan := scheduler.Plan{Sides: sides, Recheck: true, ConnectWithin: s.config.ConnectWithin}
	// The user's word lets an audit take the place of the witnesses, on a disk that is known to have been written.
	vouched := writing && s.decision.request.Vouched && !s.moved(dst) && s.job.Prepared && !s.entered
	if vouched {
		plan.Sides[dst] = scheduler.AnyDisk
	}
	if err := s.run(plan); err != nil || !writing {
		return err
	}
	if vouched {
		if s.disturbance() != "" && s.loop.Info(dst).Size == s.job.Disks[dst].Size {
			sides[dst] = scheduler.BySize
		}
		if err := s.run(scheduler.Plan{Sides: [2]scheduler.Scrutiny{dst: sides[dst]}, Recheck: true}); err != nil {
			return err
		}
	}
	if err := s.vetForWriting(); err != nil {
		return err
	}
	if err := s.onDestination(sides[dst], s.lock()); err != nil {
		return err
	}
	if err := s.occupy(); err != nil {
		return err
	}
	return s.audit()
}

// occupy follows the lock. From here on, whoever else comes to the destination is later.
func (s *Session) occupy() error {
	to := s.loop.Info(dst)
	s.locked, s.turn = true, nextNumber(to.Custody)
	return s.vacant(to)
}

// onDestination runs operations on the destination.
func (s *Session) onDestination(scrutiny scheduler.Scrutiny, ops ...transport.Op) error {
	return s.run(scheduler.Plan{Sides: [2]scheduler.Scrutiny{dst: scrutiny}, Chores: ops})
}

// lock covers all that the job may write.
func (s *Session) lock() transport.Op {
	bytes := territory(&s.job)
	return transport.Op{Kind: transport.Lock, Side: dst, Offset: bytes.Start, Length: bytes.Len()}
}

// territory is that part of the destination. A disk that is not ranged is the job's to its end, wherever that will be.
func territory(job *journal.Job) journal.Span {
	if start := job.Disks[dst].Offset; job.Ranged {
		return journal.Span{Start: start, End: start + job.Length}
	}
	return journal.Span{End: maxLength}
}
