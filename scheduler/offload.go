package scheduler

import (
	"nbdcpy/journal"
	"nbdcpy/transport"
)

func (m *machine) canOffload() bool {
	if m.plan.Mode != Copy || m.job.Pass > 1 || m.tuning.Allocated ||
		m.src.info.Medium != transport.File || m.dst.info.Medium != transport.File {
		return false
	}
	return m.tuning.Offload == OffloadAlways || m.tuning.Offload == OffloadAuto && m.src.info.CanOffload && m.dst.info.CanOffload
}

// startClone hands the filesystem the blocks with data from first on. One page
// of them is read, to be their witness.
func (m *machine) startClone(first int64) outcome {
	if m.table.count[taskClone] >= maxCloneSlots || len(m.table.buffers) == 0 {
		return crowded
	}
	_, limit := m.todo.At(first)
	limit = min(limit, first+max(min(maxCloneBlocks, m.meter.portion()/m.job.BlockSize), 1))
	run := journal.Span{Start: first, End: first}
	for run.End < limit {
		data, end, known := m.lookup(m.src, run.End)
		if !known || data == 0 {
			break
		}
		run.End = min(end, limit)
	}
	s := m.take(taskClone, run)
	m.table.lend(s, m.job.Origin(first))
	data, _, _ := m.lookup(m.src, first)
	s.side, s.phase, s.witness.Bytes = transport.Source, filling, somePage(m.firstData(s, data))
	m.enqueue(s, transport.Read, s.witness.Bytes)
	return started
}
