package scheduler

import (
	"slices"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// awaitWrite claims a slot's blocks and queues it for the destination.
func (m *machine) awaitWrite(s *slot) {
	s.phase, s.side = gated, transport.Destination
	s.gate = max(s.gate, m.claim(s.blocks))
	m.dst.waiting = append(m.dst.waiting, s)
	if s.task != taskBlock {
		m.again()
	}
}

// admit lets the slots that wait for a side go on, as far as it has room.
func (m *machine) admit(l *link) {
	if l == m.dst {
		m.gauges.awaitingJournal = false
	}
	for i := 0; l.state == ready && i < len(l.waiting); {
		s := l.waiting[i]
		room := s.urgent || s.task != taskBlock || m.hasRoom(l)
		if !room || l == m.dst && !m.mayWrite(s) {
			i++
			continue
		}
		l.waiting = slices.Delete(l.waiting, i, i+1)
		if l == m.src {
			m.readBlock(s)
		} else {
			m.beginWrite(s)
		}
		if m.ordered() {
			i = 0
		}
	}
}

func (m *machine) mayWrite(s *slot) bool {
	if s.gate > m.synced {
		m.gauges.awaitingJournal = true
		return false
	}
	if m.noWrites || m.halting != nil && !s.urgent || m.heldBack(s.bytes, 0) {
		return false
	}
	if s.holey && !s.urgent {
		// Its zeroes need no writing if the destination's answer, on its way, says so.
		if k, _ := m.dst.extents.blocks.At(s.blocks.Start); k.asked {
			return false
		}
	}
	return !m.ordered() || s.urgent || m.isLowest(s)
}

// isLowest reports whether every block before a slot's is being written, or done.
func (m *machine) isLowest(s *slot) bool {
	return !slices.ContainsFunc(m.table.live, func(other *slot) bool {
		return other.holdsBlocks() && other.phase < writing && other.blocks.Start < s.blocks.Start
	})
}

func (m *machine) beginWrite(s *slot) {
	if !m.dst.info.CanFlush && !m.dst.info.CanFUA && !m.summary.Volatile {
		m.summary.Volatile = true
		m.note("warning", transport.Destination.String(),
			"the destination offers neither FLUSH nor FUA, so nbdcpy cannot tell whether what it has acknowledged is durable")
	}
	s.phase = padding
	if s.task == taskBlock && !s.urgent {
		m.dst.window.enter(m.now, &s.ticket)
	}
	if s.buf != nil && s.task != taskClone {
		m.pad(s)
	}
	if s.pending == 0 {
		m.write(s)
	}
}

// hull is a span of bytes widened to the destination's minimum block.
func (m *machine) hull(bytes journal.Span) journal.Span {
	base, unit := m.job.Disks[transport.Destination].Offset, m.dst.info.MinBlock
	if unit <= 1 {
		return bytes
	}
	return journal.Span{
		Start: (base+bytes.Start)&^(unit-1) - base,
		End:   min((base+bytes.End+unit-1)&^(unit-1), m.dst.info.Size) - base,
	}
}

// pad reads from the destination what a write must cover but not change: the
// bytes up to its minimum block, and those that the source could not give.
func (m *machine) pad(s *slot) {
	hull := m.hull(s.bytes)
	read := func(bytes journal.Span) {
		if bytes.Len() <= 0 {
			return
		}
		s.data, s.dirty = allData, allData
		if m.dst.info.Medium == transport.Null {
			clear(s.at(bytes))
		} else {
			m.enqueue(s, transport.Read, bytes)
		}
	}
	read(journal.Span{Start: hull.Start, End: s.bytes.Start})
	read(journal.Span{Start: s.bytes.End, End: hull.End})
	for _, b := range s.bad {
		read(b.bytes)
	}
}

// write issues a slot's writes.
func (m *machine) write(s *slot) {
	s.phase = writing
	var flags transport.Flags
	// Under strain, FUA keeps what gets through from being sent again.
	if m.dst.info.CanFUA && (!m.dst.info.CanFlush || m.dst.strain > strained) {
		flags = transport.FUA
	}
	switch {
	case s.task == taskClone:
		m.enqueue(s, transport.Clone, s.bytes).metered = true
	case s.task == taskZero && !m.dst.canZero():
		s.fate = discard
		m.advance(s)
		return
	case s.task == taskZero:
		m.enqueue(s, transport.Zero, s.bytes).flags = flags | m.zeroFlags(s)
	default:
		m.writeRuns(s, flags)
	}
	if s.holdsBlocks() {
		m.claims.open.Clear(s.blocks)
	}
	if s.pending == 0 {
		m.dst.window.leave(m.now, &s.ticket, false)
		m.stored(s)
	}
}

func (m *machine) zeroFlags(s *slot) transport.Flags {
	if m.tuning.Allocated || s.write != nil && s.write.noHole {
		return transport.NoHole
	}
	return 0
}

// treatment is what is done with a grain of a block.
type treatment uint8

const (
	skipGrain treatment = iota
	zeroGrain
	writeGrain
)

// writeRuns cuts a slot's buffer into runs that are written, zeroed or skipped.
func (m *machine) writeRuns(s *slot, flags transport.Flags) {
	present := allData
	if s.task == taskBlock {
		present, _, _ = m.onDestination(s.blocks.Start)
	}
	hull, grain := m.hull(s.bytes), m.grain()
	run, current := journal.Span{Start: hull.Start, End: hull.Start}, skipGrain
	emit := func() {
		switch current {
		case zeroGrain:
			m.enqueue(s, transport.Zero, run).flags = flags | m.zeroFlags(s)
		case writeGrain:
			p := m.enqueue(s, transport.Write, run)
			p.flags, p.metered = flags, s.unread
		case skipGrain:
		}
	}
	for run.End < hull.End {
		start := run.End - s.origin
		end := min(start&^(grain-1)+grain, hull.End-s.origin)
		if t := m.treat(s, start, end, present); t != current {
			emit()
			run.Start, current = run.End, t
		}
		run.End = s.origin + end
	}
	emit()
}

// grain is the unit in which zeroes are detected.
func (m *machine) grain() int64 {
	grain := m.tuning.Sparse
	switch grain {
	case AutoSparse:
		grain = max(pageSize, m.dst.info.PreferredBlock)
	case 0:
		grain = pageSize
	}
	return min(max(grain, m.dst.info.MinBlock), m.job.BlockSize)
}

// treat decides on the bytes between two offsets in a slot's buffer.
func (m *machine) treat(s *slot, start, end int64, present mask) treatment {
	if s.durable.covers(start, end) {
		return skipGrain
	}
	zero := s.data != allData && s.data&m.maskOf(start, end) == 0 || m.tuning.Sparse != 0 && isZero(s.buf[start:end])
	switch {
	case !zero:
		return writeGrain
	case present&m.maskOf(start, end) == 0:
		return skipGrain
	case m.dst.canZero():
		return zeroGrain
	}
	return writeGrain
}

// stored follows the acknowledgement of all a slot's writes, and frees it.
func (m *machine) stored(s *slot) {
	defer m.table.close(s)
	if s.task == taskClientWrite {
		s.write.state = writeAcknowledged
		m.checkpoint.clientWrites = true
		return
	}
	m.dst.carried()
	m.transition(s, journal.Written)
	if s.replay {
		m.summary.ReplayedBytes += s.bytes.Len()
	}
	w := written{blocks: s.blocks, content: journal.Summed, witness: s.witness, changed: s.changed}
	w.sum[0] = s.sum
	if s.task == taskClone {
		w.content = journal.Cloned
	} else if len(s.bad) > 0 {
		w.content = journal.Uncertain
		m.parked.Set(s.blocks, true)
	}
	m.wrote(w)
}
