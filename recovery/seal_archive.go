package recovery

import (
	"cmp"
	"errors"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// A compressed source may give its bytes before the checksum that covers them, so blocks are confirmed on trust.

// sealArchive has a compressed source go on to the checksum that covers the last bytes which
// a range or a list has taken of it. Any other pass has come to all of its checksums by itself.
func (s *Session) sealArchive() error {
	course, disk := s.store.State().Course, &s.job.Disks[src]
	partial := s.job.Ranged || course.Lists != journal.Lists{}
	if !partial || !isWrapped(disk) || !s.met[src].reached || s.stopped || !s.decision.Copies() || course.Stage == journal.Copied || s.job.Length == 0 {
		return nil
	}
	chores := []transport.Op{read(src, disk.Offset+s.job.Length-1, make([]byte, 1))}
	if s.loop.Info(src).CanFlush {
		chores = append(chores, transport.Op{Kind: transport.Flush, Side: src})
	}
	return s.run(scheduler.Plan{Sides: [2]scheduler.Scrutiny{src: scheduler.AnyDisk}, Chores: chores})
}

// distrustArchive returns err. If that is the damage of such a source, no confirmed block counts until
// the source has been read again: the next download may be sound, and yet look like the same file.
func (s *Session) distrustArchive(err error) error {
	if !errors.Is(err, transport.ErrUnusable) || absent(err) || !s.entered || !isWrapped(&s.job.Disks[src]) ||
		s.connectedTo(src) || !s.decision.Uses[src] || s.store.State().Course.Stage == journal.Copied {
		return err
	}
	return cmp.Or(s.loop.Append(s.steer(func(c *journal.Course) { c.Stage = journal.Stale })), err)
}
