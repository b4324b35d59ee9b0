package scheduler

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

// failed decides what follows an error that an endpoint answered. The request is
// queued again, or retired.
func (m *machine) failed(side *side, r *table.Request, err error) {
	s := r.Slot
	r.Errno, err = errnoOf(err), describeFailure(m.job, r, err)
	if r.Refusals++; r.Kind == transport.Read && side == m.src {
		side.salvage.ReadFailed(err, r.Bytes.Len())
	}
	if r.Changes() && r.Writes != m.writes {
		r.Tries, r.Writes = 0, m.writes // others got through meanwhile
	}
	switch {
	case r.Errno == syscall.ESHUTDOWN && side.Info.Medium == transport.Export:
		m.table.Push(r)
		side.Drop(transport.Drop, errors.New("the server is shutting down"))
	case s.Task == table.Probe, s.Task == table.Ping:
		s.Err = err
		m.table.Retire(r)
	case r.Kind == transport.Sum:
		s.SumFailed = true
		m.table.Retire(r)
	case side.Info.Medium != transport.Stream && m.workAround(side, r):
	default:
		side.Trouble(err)
		m.retry(side, r, err)
	}
}

// workAround reports whether a request failed only for its form, and takes another.
func (m *machine) workAround(side *side, r *table.Request) bool {
	switch {
	case side.TooLong(r.Kind, r.Bytes.Len(), r.Errno):
		r.Refusals = 0
		m.table.Push(r)
	case r.Kind == transport.Clone && !permanent(r.Errno):
		if m.tuning.Offload == OffloadAlways {
			m.meet(journal.NoOffload)
			m.turn.Halt(turn.Unfinished(Classify(errors.ErrUnsupported, fmt.Errorf(
				"the filesystem cannot copy between these files (%w), and --offload is always; with --offload auto nbdcpy moves the data itself", r.Errno))))
		}
		// The ordinary path also tells which side fails, and where.
		m.policy.clones = false
		m.table.Withdraw(r, table.Restart)
	case r.Kind == transport.Zero && slices.Contains(unsupported, r.Errno):
		side.RefusesZero()
		m.table.Withdraw(r, table.Rewrite)
	default:
		return m.tryRemedy(r)
	}
	return true
}

func (m *machine) retry(side *side, r *table.Request, err error) {
	s, exhausted := r.Slot, r.Tries >= side.salvage.RetriesFor(r)
	final := side.Info.Medium == transport.Stream || r.Kind == transport.Lock || r.Kind == transport.Resize || r.Kind == transport.Stat || r.Kind == transport.Record
	answersItself := s.Task == table.Flush || !final && exhausted && (s.Task == table.Witness || s.Task == table.Spot || s.Task == table.ClientRead)
	indispensable := r.Changes() || s.Task == table.Setup || s.Phase >= table.Padding
	switch {
	case answersItself: // the part that wanted it deals with the error
		s.Err = err
		m.table.Retire(r)
	case !final && indispensable && exhausted && !permanent(r.Errno) && s.Task != table.Setup && side.WaitOut(err, m.lastBlock() || saysTaken(err)):
		r.Tries = 0
		m.table.Push(r)
	case final, indispensable && exhausted, r.Changes() && permanent(r.Errno):
		if r.Errno == syscall.ENOSPC || r.Errno == syscall.EDQUOT {
			err = fmt.Errorf("the %s is out of space: %w", s.Side, err)
		} else if seemsTaken(r) {
			m.meet(journal.TakenCluster)
		}
		m.turn.NoWrites = m.turn.NoWrites || side == m.dst
		m.turn.Halt(turn.Unfinished(err))
		m.table.Withdraw(r, table.Restart)
	case r.Flags&transport.FUA != 0 && side.Info.CanFlush:
		// It was a flush as well, and may have used up the error of other writes.
		m.flushed(err)
		m.table.Retire(r)
	case r.Changes():
		m.table.RetryAt(r, m.turn.Now.Add(slowBackoff(r.Tries)))
	case !exhausted:
		m.table.RetryAt(r, m.turn.Now.Add(2*time.Millisecond<<min(r.Tries, 7)))
	case s.Task == table.Query: // what cannot be mapped is read
		m.learn(side, s.Blocks, []transport.Extent{{Length: s.Bytes.Len()}})
		m.table.Retire(r)
	default:
		side.salvage.Suspect(r)
	}
}

// meet records what stands in the way of a plain resume, for the advice of status.
func (m *machine) meet(obstacle journal.Obstacle) {
	m.ledger.Steer(func(c *journal.Course) { c.Obstacle = obstacle })
}

// lastBlock reports whether one slot is all that is left, so that its failure says little of the side.
func (m *machine) lastBlock() bool {
	_, owed := m.ledger.Owed(0)
	return !owed && m.table.Count(table.Block)+m.table.Count(table.Zeroes) <= 1
}

func describeFailure(job *journal.Job, r *table.Request, err error) error {
	side, verb := r.Slot.Side, "writing"
	switch r.Kind {
	case transport.Flush:
		return fmt.Errorf("flushing the %s failed: %w", side, err)
	case transport.Lock:
		return fmt.Errorf("cannot lock the %s: %w", side, err)
	case transport.Resize:
		return fmt.Errorf("cannot give the %s its size: %w", side, err)
	case transport.Stat, transport.Record:
		return fmt.Errorf("cannot tell whether the %s file has changed: %w", side, err)
	case transport.Allocation, transport.Dirty:
		verb = "mapping"
	case transport.Read:
		verb = "reading"
	default:
	}
	return fmt.Errorf("%s the %s at byte %d failed: %w", verb, side, diskOffset(job, r), err)
}

// errnoOf returns the error number in an endpoint's answer.
func errnoOf(err error) syscall.Errno {
	if errno, ok := errors.AsType[syscall.Errno](err); ok && errno != 0 {
		return errno
	}
	return syscall.EIO
}

var unsupported = []syscall.Errno{syscall.ENOTSUP, syscall.EINVAL, syscall.EXDEV, syscall.ENOSYS, syscall.EOVERFLOW}

// permanent reports whether a destination's error needs a person to mend it.
func permanent(errno syscall.Errno) bool {
	return slices.Contains([]syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG, syscall.EPERM, syscall.EACCES, syscall.EROFS}, errno)
}

// slowBackoff spreads five retries over three seconds.
func slowBackoff(tries int) time.Duration {
	pause := 25 * time.Millisecond
	for range min(tries, 4) {
		pause *= 3
	}
	return min(pause, 2*time.Second)
}
