package recovery

import (
	"errors"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// A compressed source may give its bytes before the checksum that covers them, so a pass confirms them on trust.
// A checksum speaks only for the reading that has come to it. Whatever another reading has given is read again
// by a new pass, which holds it against the journal's checksums.

const (
	unvouched = "the source's own checksum has yet to vouch for what is copied: reading that again, and copying what differs"
	outgrown  = "the source is larger than it seemed at first: reading it again, and copying what differs"
)

// copyVouched is copyOwed, until one reading has given the whole pass and come to its checksums.
func (s *Session) copyVouched() error {
	for {
		if err := s.copyOwed(); err != nil || s.reading == 0 && s.loop.Info(src).Reading == 0 {
			return err
		}
		flush := transport.Op{Kind: transport.Flush, Side: src}
		if err := s.run(scheduler.Plan{Sides: [2]scheduler.Scrutiny{src: scheduler.AnyDisk}, Chores: []transport.Op{flush}}); err != nil {
			return err
		}
		if s.loop.Info(src).Reading == s.reading {
			return nil
		} else if s.job.Piped {
			return errors.New("the source had to be read anew, so its checksum does not vouch for what has gone into the pipe")
		}
		if course := s.store.State().Course; !course.AllowChanges { // a new pass would take another version for the job's
			if err := s.sealSource(course.Stamps[src]); err != nil {
				return err
			}
		}
		s.fresh = false // so the new pass meets the begin gate
		if err := s.passAgain(); errors.Is(err, ErrRefused) {
			return reclassify(ErrUnworkable, err)
		} else if err != nil {
			return err
		}
	}
}

// reread is reach for a pass that an earlier process has left provisional. Its source may have had a size that was guessed.
func (s *Session) reread() error {
	sides := [2]scheduler.Scrutiny{src: scheduler.ByWitnessesAlone, dst: scheduler.ByWitnesses}
	if s.store.State().Course.Stamps[src] != (journal.Stamp{}) && !s.moved(src) {
		sides[src] = scheduler.AnyDisk
	}
	if err := s.prepare(sides, true); err != nil {
		return err
	}
	return s.passAgain()
}

func (s *Session) passAgain() error {
	if err := s.refuseShrunk(); err != nil {
		return err
	}
	why := unvouched
	if s.loop.Info(src).Size > s.job.Disks[src].Size {
		why = outgrown
	}
	if err := s.loop.Append(s.note("warning", "%s", why)); err != nil {
		return err
	}
	return s.beginPass("")
}
