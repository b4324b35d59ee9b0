package scheduler

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"nbdcpy/transport"
)

// failed decides what follows an error that an endpoint answered.
func (m *machine) failed(l *link, p *part, err error) {
	s, errno := p.slot, errnoOf(err)
	p.errno = errno
	if s.fate != proceed {
		m.retire(p)
		return
	}
	err = m.describe(p, err)
	if s.task != taskProbe {
		m.trouble(l, err)
	}
	switch {
	case errno == syscall.ESHUTDOWN && l.info.Medium == transport.Export:
		l.push(p)
		m.drop(l, transport.Drop, errors.New("the server is shutting down"))
	case s.task == taskFlush, s.task == taskProbe:
		s.err = err
		m.retire(p)
	case l.info.Medium == transport.Stream, p.kind == transport.Lock, p.kind == transport.Resize, p.kind == transport.Stat:
		m.abandon(p, err)
	case changes(p.kind):
		m.writeFailed(l, p, err)
	case m.tooLarge(l, p):
		l.push(p)
	case p.tries < m.tuning.Retries:
		m.retryAfter(l, p, 2*time.Millisecond<<min(p.tries, 7))
	case s.task == taskQuery:
		m.learn(l, s, []transport.Extent{{Length: s.bytes.Len()}})
		m.retire(p)
	case s.task == taskWitness, s.task == taskClientRead:
		s.err = err
		m.retire(p)
	case s.holdsBlocks() && s.phase <= filling:
		l.triage.suspects = append(l.triage.suspects, p)
	default:
		m.abandon(p, err)
	}
}

func (m *machine) describe(p *part, err error) error {
	side := p.slot.side
	switch p.kind {
	case transport.Flush:
		return fmt.Errorf("flushing the %s failed: %w", side, err)
	case transport.Lock:
		return fmt.Errorf("cannot lock the %s: %w", side, err)
	case transport.Stat:
		return fmt.Errorf("cannot tell whether the %s file has changed: %w", side, err)
	case transport.Resize:
		return fmt.Errorf("cannot give the %s its size: %w", side, err)
	case transport.Allocation, transport.Dirty:
		return fmt.Errorf("mapping the %s at byte %d failed: %w", side, m.diskOffset(p), err)
	case transport.Read:
		return fmt.Errorf("reading the %s at byte %d failed: %w", side, m.diskOffset(p), err)
	default:
		return fmt.Errorf("writing the %s at byte %d failed: %w", side, m.diskOffset(p), err)
	}
}

// tooLarge halves a link's requests if the server may have a limit that it did
// not advertise.
func (m *machine) tooLarge(l *link, p *part) bool {
	n := p.bytes.Len()
	switch {
	case p.errno != syscall.EINVAL && p.errno != syscall.EOVERFLOW || n <= 64<<10:
		return false
	case p.kind == transport.Read, p.kind == transport.Write:
		l.maxRequest = n / 2
	case p.kind == transport.Zero:
		l.maxZero = min(cmp.Or(l.maxZero, n), n/2)
	default:
		return false
	}
	return true
}

// permanent reports whether a destination's error needs a person to mend it.
func permanent(errno syscall.Errno) bool {
	return slices.Contains([]syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG, syscall.EPERM, syscall.EACCES, syscall.EROFS}, errno)
}

func unsupported(errno syscall.Errno) bool {
	return errno == syscall.ENOTSUP || errno == syscall.EINVAL || errno == syscall.EXDEV || errno == syscall.ENOSYS
}

func (m *machine) writeFailed(l *link, p *part, err error) {
	s := p.slot
	if p.successes != l.triage.writes {
		p.tries, p.successes = 0, l.triage.writes // others got through meanwhile
	}
	switch {
	case p.kind == transport.Clone && !permanent(p.errno):
		// The ordinary path also tells which side fails, and where.
		if m.offload && m.tuning.Offload == OffloadAlways {
			m.note("warning", "", fmt.Sprintf("the filesystem cannot copy between these files (%v), so nbdcpy moves the data itself", p.errno))
		}
		m.offload, m.gauges.troubled = false, nil
		m.cancelOne(discard, s)
		m.retire(p)
	case m.tooLarge(l, p):
		l.push(p)
	case p.kind == transport.Zero && (unsupported(p.errno) || p.errno == syscall.EOVERFLOW):
		l.noZero, m.gauges.troubled = true, nil
		m.cancelOne(rewrite, s)
		m.retire(p)
	case permanent(p.errno), p.tries >= m.tuning.Retries:
		m.abandon(p, err)
	case p.flags&transport.FUA != 0 && l.info.CanFlush:
		// It was a flush as well, and may have used up the error of other writes.
		m.flushFailed(err)
		m.retire(p)
	default:
		m.retryAfter(l, p, slowBackoff(p.tries))
	}
}

// slowBackoff spreads five retries over three seconds.
func slowBackoff(tries int) time.Duration {
	pause := 25 * time.Millisecond
	for ; tries > 0 && pause < maxBackoff; tries-- {
		pause *= 3
	}
	return min(pause, maxBackoff)
}

func (m *machine) retryAfter(l *link, p *part, pause time.Duration) {
	p.tries++
	p.time = m.now.Add(pause)
	l.delayed = append(l.delayed, p)
}

func (m *machine) retryDue(l *link) {
	l.delayed = slices.DeleteFunc(l.delayed, func(p *part) bool {
		due := m.reached(p.time)
		if due {
			l.push(p)
		}
		return due
	})
	m.probe(l)
}

// abandon ends the plan over a part that cannot be done.
func (m *machine) abandon(p *part, err error) {
	if p.errno == syscall.ENOSPC || p.errno == syscall.EDQUOT {
		err = fmt.Errorf("the %s is out of space: %w", p.slot.side, err)
	}
	m.noWrites = m.noWrites || p.slot.side == transport.Destination
	m.cancelOne(discard, p.slot)
	m.retire(p)
	m.halt(unfinished(err))
}
