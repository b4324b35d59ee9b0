package scheduler

import (
	"fmt"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/blkhash"
	"nbdcpy/scheduler/internal/ledger"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/transport"
)

// hashing is the state of a plan that makes the pass's blkhash from the blocks that it reads.
type hashing struct {
	hasher    *blkhash.Hasher // nil once a block that it needs will not come
	hashFound journal.Hash    // as the plan began
	hashedAt  time.Time       // when it was last recorded
}

func (m *machine) beginHash() {
	if m.hashFound = m.ledger.State.Course.Hash; m.policy.hashes == nil || !m.hashFound.Owed() {
		return
	}
	var err error
	if m.hasher, err = blkhash.Open(m.job, m.hashFound); err != nil {
		m.turn.Abort(err)
	}
}

// hashesGaps reports whether filled blocks must be hashed as they pass, since the destination cannot be read later.
func (m *machine) hashesGaps() bool {
	to := m.dst.Info.Medium
	return m.hasher != nil && m.ledger.State.Course.FillBad && (to == transport.Stream || to == transport.Null)
}

// notAsCopied ends a plan that has read a confirmed block for the hash, and found it changed.
func (m *machine) notAsCopied(s *table.Slot) {
	m.turn.Halt(Classify(ErrDiffers, fmt.Errorf("the %s's block at byte %d differs from what was copied, so a blkhash would not be that of both disks",
		s.Side, m.job.Disks[s.Side].Offset+s.Bytes.Start)))
	if s.Side == source {
		m.checked(s, journal.Diverged)
	} else {
		m.checked(s, journal.Damaged)
	}
}

// awaitHash reports whether a block that has been read must wait for its turn in the hash.
func (m *machine) awaitHash(s *table.Slot) bool {
	if m.hasher == nil || !m.hasher.Needs(s.Blocks.Start) {
		return false
	}
	s.Phase, m.table.Unhashed = table.Hashing, append(m.table.Unhashed, s)
	return true
}

// hash takes in the blocks whose turn has come, and lets them go on.
func (m *machine) hash() {
	for h := m.hasher; h != nil; {
		if h.HasZeroes() {
			if h.TakeZeroes(); h.HasZeroes() {
				m.turn.Again()
				return
			}
			continue
		}
		switch s := m.table.Holding(h.Next); {
		case s != nil && s.Phase == table.Hashing:
			h.Take(s.At(s.Bytes))
			m.hashed(s)
			continue
		case s != nil && s.Phase < table.Hashing, h.Next >= m.job.Blocks().End:
		case m.ledger.Is(h.Next, ledger.Owed): // it must find a buffer
			m.cancel(table.Restart, func(s *table.Slot) bool { return s.Phase == table.Hashing })
		default:
			if zeroes := m.confirmedZeroes(h.Next); zeroes.Len() > 0 {
				h.Zeroes(zeroes)
				continue
			}
			m.endHash(h.Record())
		}
		return
	}
}

// confirmedZeroes returns those from a block on. An earlier process may have confirmed them ahead of its hash.
func (m *machine) confirmedZeroes(n int64) journal.Span {
	mark, end := m.ledger.State.Marks.At(n)
	if !m.ledger.State.Confirmed(mark) || mark.Content != journal.Summed || !m.ledger.SumsCurrent() {
		return journal.Span{}
	}
	_, zeroEnd := m.ledger.Recorded(n)
	return journal.Span{Start: n, End: min(end, zeroEnd)}
}

func (m *machine) hashed(s *table.Slot) {
	if m.table.Hashed(s); s.Filled {
		m.awaitWrite(s)
	} else {
		m.policy.decide(m, s)
	}
}

// endHash leaves the rest of the hash to a later plan.
func (m *machine) endHash(reached journal.Hash) {
	m.ledger.Steer(func(c *journal.Course) { c.Hash = reached })
	for m.hasher = nil; len(m.table.Unhashed) > 0; {
		m.hashed(m.table.Unhashed[0])
	}
}

// recordHash goes with every confirmation, so that no confirmed block is read again for the hash.
func (m *machine) recordHash() {
	recorded := &m.ledger.State.Course.Hash
	if m.hasher != nil && (m.done || m.hasher.Next != recorded.Next && (m.ledger.JustTallied() || m.turn.Now.Sub(m.hashedAt) >= m.tuning.Checkpoint)) {
		m.hashedAt = m.turn.Now
		m.ledger.Steer(func(c *journal.Course) { c.Hash = m.hasher.Record() })
	}
}
