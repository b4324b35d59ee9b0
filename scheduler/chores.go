package scheduler

import (
	"nbdcpy/journal"
)

// runChores starts the next chore once the last is done.
func (m *machine) runChores() {
	if m.chore == len(m.plan.Chores) || m.table.count[taskChore] > 0 || !m.allReady() {
		return
	}
	op := m.plan.Chores[m.chore]
	s := m.table.open(taskChore, op.Side)
	s.buf, s.origin = op.Buf, op.Offset
	m.enqueue(s, op.Kind, journal.Span{Start: op.Offset, End: op.Offset + op.Length}).flags = op.Flags
}

func (m *machine) allReady() bool {
	return (!m.src.needed || m.src.state == ready) && (!m.dst.needed || m.dst.state == ready)
}
