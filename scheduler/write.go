package scheduler

import (
	"slices"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/ledger"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/transport"
)

// awaitWrite claims a slot's blocks and queues it for the destination.
func (m *machine) awaitWrite(s *table.Slot) {
	s.Phase, s.Side, s.Gate = table.Waiting, destination, max(s.Gate, m.ledger.Claim(s.Blocks))
	m.dst.queue.Waiting = append(m.dst.queue.Waiting, s)
	if s.Task != table.Block {
		m.turn.Again()
	}
}

// admit lets the slots that wait for a side go on, as far as it has room.
func (m *machine) admit(side *side) {
	waiting := &side.queue.Waiting
	m.gauges.awaitingJournal = m.gauges.awaitingJournal && side != m.dst
	for i := 0; side.Ready() && i < len(*waiting); {
		s := (*waiting)[i]
		if room := s.Urgent || s.Task != table.Block || side.hasRoom(); !room || side == m.dst && !m.mayWrite(s) {
			i++
			continue
		}
		*waiting = slices.Delete(*waiting, i, i+1)
		if side == m.src {
			m.read(s)
		} else {
			m.beginWrite(s)
		}
		if m.ordered() {
			i = 0
		}
	}
}

func (m *machine) mayWrite(s *table.Slot) bool {
	switch {
	case s.Gate > m.turn.Synced:
		m.gauges.awaitingJournal = true
		return false
	case m.turn.NoWrites || m.ledger.HeldBack(s.Bytes, ledger.Copied) || m.ledger.Outdates(s.Blocks, s.Sum):
		return false
	case s.Urgent:
		return true
	}
	// Its zeroes need no writing if the destination's answer, on its way, says so.
	return m.turn.Halting == nil && (!s.Holey || !m.dst.extents.Asked(s.Blocks.Start)) && (!m.ordered() || m.table.IsLowest(s))
}

// beginWrite first reads from the destination what a write must cover but not change: the
// bytes up to its minimum block, and those that the source could not give.
func (m *machine) beginWrite(s *table.Slot) {
	if totals := &m.ledger.Totals; !m.dst.Info.CanFlush && !m.dst.Info.CanFUA && !totals.Volatile {
		totals.Volatile = true
		m.turn.Note("warning", destination.String(),
			"the destination offers neither FLUSH nor FUA, so nbdcpy cannot tell whether what it has acknowledged is durable")
	}
	s.Phase = table.Padding
	read := func(start, end int64) {
		if bytes := (journal.Span{Start: start, End: end}); start < end && s.Task != table.Zeroes && s.Task != table.Clone {
			s.Data, s.Dirty = block.All, block.All
			if m.dst.Info.Medium == transport.Null {
				clear(s.At(bytes))
			} else {
				m.table.Enqueue(s, transport.Read, bytes)
			}
		}
	}
	aligned := m.aligned(s)
	read(aligned.Start, s.Bytes.Start)
	read(s.Bytes.End, aligned.End)
	for _, b := range s.Bad {
		m.coverGap(s, b.Bytes, read)
	}
	if s.Idle() {
		m.padded(s)
	}
}

// write queues a slot's writes.
func (m *machine) write(s *table.Slot) {
	var flags, zeroFlags transport.Flags
	if m.dst.flow.WantsFUA() {
		flags = transport.FUA
	}
	if zeroFlags = flags; m.tuning.Allocated || s.NoHole {
		zeroFlags |= transport.NoHole
	}
	s.Phase = table.Writing
	switch {
	case s.Task == table.Clone:
		m.table.Enqueue(s, transport.Clone, s.Bytes).Capped = true
	case s.Task == table.Zeroes && !m.dst.CanZero():
		m.giveBack(s)
		return
	case s.Remedy != table.NoRemedy:
		m.writeClusters(s, flags)
	case s.Task == table.Zeroes:
		m.table.Enqueue(s, transport.Zero, s.Bytes).Flags = zeroFlags
	default:
		rules := block.Rules{
			Grain: grain(m.tuning.Sparse, &m.dst.Info, m.job.BlockSize), Data: s.Data, Present: block.All,
			Durable: &s.Durable, Detect: m.tuning.Sparse != 0, CanZero: m.dst.CanZero(),
		}
		data := s.Data
		if s.Diff.Partial() {
			// Zeroes of less than the usual grain are written as data.
			page := min(rules.Grain, max(block.PageSize, m.dst.Info.MinBlock))
			data, rules.Grain, rules.CanZero = s.Diff.Changes.Mask(m.job.BlockSize), page, rules.CanZero && page == rules.Grain
		}
		if m.dst.WholeClusters {
			rules.Grain = min(max(rules.Grain, block.ClusterSize), m.job.BlockSize)
		}
		if s.Task == table.Block {
			s.Weigh(data, m.dst.flow.LeastWeight())
			rules.Present, _, _ = m.onDestination(s.Blocks.Start)
		}
		s.Cut(m.aligned(s), &rules, func(action block.Action, run journal.Span) {
			if action == block.Zero {
				m.table.Enqueue(s, transport.Zero, run).Flags = zeroFlags
			} else {
				r := m.table.Enqueue(s, transport.Write, run)
				r.Flags, r.Capped = flags, s.Unread
			}
		})
	}
	m.ledger.Touch(s.Blocks)
	if s.Idle() { // never a client's write, which always has a request
		m.written(s)
	}
}

// grain is the unit in which zeroes are detected.
func grain(sparse int64, to *transport.Info, blockSize int64) int64 {
	switch sparse {
	case AutoSparse:
		sparse = max(block.PageSize, to.PreferredBlock)
	case 0:
		sparse = block.PageSize
	}
	return min(max(sparse, to.MinBlock), blockSize)
}

// written follows the acknowledgement of all a slot's writes, and frees it. Its
// blocks wait in the ledger for a flush.
func (m *machine) written(s *table.Slot) {
	m.dst.Carried()
	m.ledger.Transition(s.Blocks, journal.Written)
	if s.Replay {
		m.ledger.Totals.ReplayedBytes += s.Bytes.Len()
	}
	w := ledger.Write{Blocks: s.Blocks, Content: journal.Summed, Sum: [1]journal.Sum{s.Sum}, Witness: s.Witness, Changed: s.Changed, Gaps: gaps(s)}
	if s.Remedy == table.NoRemedy { // which may have cleared the other pages
		w.Pages = s.Diff.Changes
	}
	if s.Task == table.Clone {
		w.Content = journal.Cloned
	} else if len(s.Bad) > 0 && !s.Filled {
		w.Content = journal.Uncertain
	} else if s.Diff.Unproven {
		w.Content = journal.Patched
	}
	m.ledger.Wrote(w)
	m.table.Close(s)
}
