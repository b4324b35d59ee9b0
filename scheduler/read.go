package scheduler

import (
	"cmp"
	"fmt"
	"math/bits"
	"slices"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// bridgeBits is the widest hole, in 64ths of a block, that is read rather than
// split a request.
const bridgeBits = 3

// startBlock starts one block. It learns first what the destination holds, or
// should hold; then it reads the source; then, if they differ, it writes.
func (m *machine) startBlock(block int64, data mask, urgent bool) {
	s := m.take(taskBlock, one(block))
	s.dirty = m.table.lend(s, m.job.Origin(block))
	s.data, s.urgent = data, urgent
	mark, _ := m.state.Marks.At(block)
	if mark.Content == journal.Summed && m.plan.Mode != Compare {
		s.want, _ = m.recorded(block)
		s.hasWant = true
	} else {
		s.want, s.hasWant = m.wanted[block]
	}
	if m.plan.Mode.checks() || mark.Content == journal.Cloned && m.plan.Mode == Copy {
		s.phase = readingBack
	} else {
		s.phase, s.side = filling, transport.Source
	}
	m.readBlock(s)
}

// readBlock reads the data of a slot's block from its side, and clears the holes.
func (m *machine) readBlock(s *slot) {
	l, data := &m.links[s.side], s.data
	if l == m.dst {
		data, _, _ = m.lookup(l, s.blocks.Start)
	}
	// The block counts once against --rate, even if both sides are read.
	metered := l == m.src || s.hasWant
	stale := s.dirty
	s.dirty = 0
	for data != 0 {
		run := m.firstData(s, data)
		if run.Len() <= 0 {
			break
		}
		covered := m.maskOf(run.Start-s.origin, run.End-s.origin)
		data, s.dirty = data&^m.maskOf(0, run.End-s.origin), s.dirty|covered
		m.enqueue(s, transport.Read, run).metered = metered
	}
	grain := int(m.job.BlockSize / maskBits)
	for holes := stale &^ s.dirty; holes != 0; holes &= holes - 1 {
		clear(s.buf[bits.TrailingZeros64(uint64(holes))*grain:][:grain])
	}
	if s.unread = s.pending == 0; s.unread {
		m.again() // no completion will bring the turn that moves it on
		m.nextPhase(s)
	} else if !s.urgent {
		l.window.enter(m.now, &s.ticket)
	}
}

// firstData returns the first run of data in a slot's first block, with small
// holes bridged.
func (m *machine) firstData(s *slot, data mask) journal.Span {
	first := bits.TrailingZeros64(uint64(data))
	end := first
	for {
		gap := bits.TrailingZeros64(uint64(data) >> end)
		if gap > bridgeBits {
			break
		}
		end += gap
		end += bits.TrailingZeros64(^(uint64(data) >> end))
	}
	grain := m.job.BlockSize / maskBits
	return journal.Span{
		Start: max(s.origin+int64(first)*grain, s.bytes.Start),
		End:   min(s.origin+int64(end)*grain, s.bytes.End),
	}
}

// nextPhase moves on a slot whose parts have all been answered.
func (m *machine) nextPhase(s *slot) {
	switch {
	case s.phase == readingBack:
		m.readBack(s)
	case s.phase == filling && s.task == taskClone:
		s.witness.Sum = sumOf(s.at(s.witness.Bytes))
		if len(s.bad) > 0 {
			s.witness, s.bad = journal.Witness{}, s.bad[:0]
		}
		m.awaitWrite(s)
	case s.phase == filling:
		m.filled(s)
	case s.phase == padding:
		m.write(s)
	default:
		m.stored(s)
	}
}

// readBack follows the reading of the destination's block.
func (m *machine) readBack(s *slot) {
	unreadable := len(s.bad) > 0
	s.bad = s.bad[:0]
	m.dst.carried()
	if m.plan.Mode.checks() && (unreadable || s.hasWant) {
		verdict := journal.Sound
		if unreadable || sumOf(s.at(s.bytes)) != s.want {
			verdict = journal.Damaged
		}
		m.checked(s, verdict)
		return
	}
	s.want, s.hasWant = sumOf(s.at(s.bytes)), !unreadable
	s.phase, s.side = filling, transport.Source
	m.src.waiting = append(m.src.waiting, s)
}

// compared judges a block of which both sides were read. A difference is damage
// only if the source is known to hold what was copied.
func (m *machine) compared(s *slot) journal.Verdict {
	mark, _ := m.state.Marks.At(s.blocks.Start)
	intact := m.plan.Mode == Verify && !m.sourceChanged()
	if mark.Content == journal.Summed {
		copied, _ := m.recorded(s.blocks.Start)
		intact = s.sum == copied
	}
	switch {
	case s.sum == s.want:
		return journal.Sound
	case intact:
		return journal.Damaged
	}
	return journal.Diverged
}

func (m *machine) checked(s *slot, verdict journal.Verdict) {
	m.settle(journal.Event{Kind: journal.Check, Span: s.blocks, Verdict: verdict})
	m.table.close(s)
}

// filled follows the reading of the source's block.
func (m *machine) filled(s *slot) {
	m.src.carried()
	if !m.fitStream(s) {
		m.table.close(s)
		return
	}
	if len(s.bad) > 0 {
		m.spoilt(s)
		return
	}
	s.sum = sumOf(s.at(s.bytes))
	same := s.hasWant && s.sum == s.want
	if m.plan.Mode.checks() {
		m.checked(s, m.compared(s))
		return
	}
	s.witness, s.holey = s.findWitness(), s.data != allData || hasZeroPage(s.at(s.bytes))
	m.sawZeroes = m.sawZeroes || s.holey
	if s.sum == (journal.Sum{}) && m.tuning.Sparse != 0 {
		s.data = 0 // spares a second look at every page
	}
	m.lastRead[s.blocks.Start%int64(len(m.lastRead))] = s.witness
	switch {
	case m.plan.Mode == Repair && s.hasWant && !same:
		m.halt(Classify(ErrDiffers, fmt.Errorf(
			"the source no longer matches what was copied at byte %d, so it cannot repair the destination; sync copies its present content",
			m.job.Disks[transport.Source].Offset+s.bytes.Start)))
		m.checked(s, journal.Diverged)
	case m.plan.Mode == Repair:
		if s.hasWant {
			m.wanted[s.blocks.Start] = s.want
		}
		m.awaitWrite(s)
	case same:
		m.keep(s)
	default:
		m.awaitWrite(s)
	}
}

// keep confirms a block that the destination already holds.
func (m *machine) keep(s *slot) {
	e := journal.Event{Kind: journal.Keep, Span: s.blocks}
	if mark, _ := m.state.Marks.At(s.blocks.Start); mark.Content == journal.Cloned {
		e.Kind, e.Content, e.Sums = journal.Confirm, journal.Summed, []journal.Sum{s.sum}
	}
	m.settle(e)
	m.settle(journal.Event{Kind: journal.Attest, Witness: s.witness})
	m.table.close(s)
}

// spoilt deals with a block of which the source cannot give all. A copy writes
// the rest of it, but never confirms it.
func (m *machine) spoilt(s *slot) {
	slices.SortFunc(s.bad, func(a, b badRange) int { return cmp.Compare(a.bytes.Start, b.bytes.Start) })
	merged := s.bad[:1]
	for _, b := range s.bad[1:] {
		if last := &merged[len(merged)-1]; last.bytes.End == b.bytes.Start {
			last.bytes.End = b.bytes.End
		} else {
			merged = append(merged, b)
		}
	}
	s.bad = merged
	base := m.job.Disks[transport.Source].Offset
	m.unreadable = fmt.Errorf("reading it at byte %d fails: %w", base+s.bad[0].bytes.Start, s.bad[0].errno)

	if m.plan.Mode != Copy && m.plan.Mode != Serve {
		m.parked.Set(s.blocks, true)
		m.table.close(s)
		return
	}
	m.emit(journal.Event{Kind: journal.Unreadable, Span: s.bytes})
	for _, b := range s.bad {
		m.emit(journal.Event{Kind: journal.Unreadable, Span: b.bytes, Errno: b.errno})
		m.note("bad-range", transport.Source.String(), fmt.Sprintf("%d bytes at byte %d are unreadable: %v", b.bytes.Len(), base+b.bytes.Start, b.errno))
	}
	switch {
	case m.dst.info.Medium == transport.Stream:
		m.halt(unfinished(fmt.Errorf("the source has an unreadable range, which a pipe cannot leave out: %w", m.unreadable)))
		m.table.close(s)
	case m.state.Bad.Len() > maxBadRanges:
		m.halt(unfinished(fmt.Errorf("the source has more than %d unreadable ranges: %w", maxBadRanges, m.unreadable)))
		m.table.close(s)
	default:
		// Its write has stand-in bytes, and may land late: the next process must know.
		s.gate = m.gate()
		m.awaitWrite(s)
	}
}
