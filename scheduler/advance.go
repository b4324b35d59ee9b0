package scheduler

import (
	"slices"
)

// retire frees a part, and moves its slot on if it was the last.
func (m *machine) retire(p *part) {
	s := p.slot
	p.slot = nil
	m.table.freeParts = append(m.table.freeParts, p)
	if s.pending--; s.pending == 0 {
		m.advance(s)
	}
}

// advance is called when a slot has no parts left.
func (m *machine) advance(s *slot) {
	m.links[s.side].window.leave(m.now, &s.ticket, s.fate == proceed)
	if s.fate != proceed {
		m.undo(s)
		return
	}
	switch s.task {
	case taskBlock, taskZero, taskClone, taskClientWrite:
		m.nextPhase(s)
		return
	case taskClientRead:
		m.readDone(s)
	case taskFlush:
		m.flushed(s.err)
	case taskQuery:
		m.links[s.side].extents.asking--
	case taskWitness:
		m.witnessed(s)
	case taskStat:
		m.links[s.side].stamping.asking = false
	case taskProbe:
		m.probed(s)
	default:
		m.chore++
	}
	m.table.close(s)
}

// cancel gives a fate to the slots that match, and withdraws their parts that
// are not with the engine.
func (m *machine) cancel(fate fate, match func(*slot) bool) {
	for _, s := range m.table.live {
		if match(s) {
			s.fate = max(s.fate, fate)
		}
	}
	for i := range m.links {
		l := &m.links[i]
		// Undoing a slot may put it back on the waiting list, so that goes first.
		l.waiting = slices.DeleteFunc(l.waiting, func(s *slot) bool {
			if s.fate == rewrite {
				s.fate = proceed
			}
			if s.fate == proceed {
				return false
			}
			m.undo(s)
			return true
		})
	}
	for i := range m.links {
		for _, list := range m.links[i].partLists() {
			*list = slices.DeleteFunc(*list, func(p *part) bool {
				if p.slot.fate == proceed {
					return false
				}
				m.retire(p)
				return true
			})
		}
	}
}

// cancelOne is cancel for a single slot.
func (m *machine) cancelOne(fate fate, s *slot) {
	m.cancel(fate, func(other *slot) bool { return other == s })
}

// undo hands a cancelled slot's work back. It queues no parts.
func (m *machine) undo(s *slot) {
	if s.task == taskBlock && s.fate == rewrite {
		s.fate, s.replay = proceed, true
		m.awaitWrite(s)
		return
	}
	switch {
	case s.task == taskQuery:
		m.links[s.side].extents.asking--
		if s.fate != forget {
			m.links[s.side].extents.unask(s.blocks)
		}
	case s.fate == forget:
	case s.task == taskStat:
		m.links[s.side].stamping = stamping{nextAt: m.now.Add(stampEvery)}
	case s.holdsBlocks():
		m.giveBack(s.blocks)
	case s.task == taskClientWrite:
		s.write.state = writeQueued
	case s.task == taskClientRead:
		m.clients.returned = append(m.clients.returned, s.request)
	}
	m.table.close(s)
}
