package scheduler

import (
	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/extents"
	"nbdcpy/scheduler/internal/flow"
	"nbdcpy/scheduler/internal/ledger"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/transport"
)

// scan keeps queries of a side's map going, a bounded way ahead of the work.
func (m *machine) scan(side *side) {
	// The holes of a destination that is written matter only where it is untouched,
	// and only once there are zeroes to write. Mapping a dense file is a walk over all of it.
	written := side == m.dst && m.policy.writes
	if density, _ := m.src.extents.Density(); !side.Ready() || !side.mapped() || m.plan.Lazy || written && !m.sawZeroes && !m.plan.Adopts && density == 1 {
		return
	}
	for e := &side.extents; e.MayAsk(); {
		next, far := e.Unasked(), e.FarAhead()
		first, owed := m.ledger.Owed(0)
		if written {
			if untouched, end := m.ledger.Untouched(next); !untouched {
				e.Skip(journal.Span{Start: next, End: end})
				continue
			}
			if far = next > first.Start+extents.MaxDataAhead; m.src.mapped() {
				far = next >= m.src.extents.Unasked()
			}
		}
		if owed && next > first.Start && (far || e.Crowded()) {
			return
		}
		m.ask(side, e.Ask(side.Info.MaxSpan))
	}
}

// ask queries a side about blocks, if there are any.
func (m *machine) ask(side *side, blocks journal.Span) {
	if blocks.Len() == 0 {
		return
	}
	if !side.asked() {
		m.learn(side, blocks, []transport.Extent{{Length: m.job.Bytes(blocks).Len()}})
		side.extents.EndQuery(blocks)
		m.turn.Again()
		return
	}
	s, kind := m.table.Open(table.Query, side.Side), transport.Allocation
	if s.Blocks, s.Bytes = blocks, m.job.Bytes(blocks); side.query == bitmapQuery {
		kind = transport.Dirty
	}
	m.table.Enqueue(s, kind, s.Bytes)
}

// outcome is what came of trying to start a run of blocks.
type outcome uint8

const (
	started  outcome = iota
	unmapped         // it waits for a query, up to the end that comes with this; later blocks need not
	crowded          // nothing more can start now: there is no room, or a side is down
)

const (
	maxStartsPerTurn = 1024
	maxSkips         = 64
)

// start takes owed blocks in ascending order. That replays the inflight table
// first, since claims are made in the same order.
func (m *machine) start() {
	m.src.salvage.NextRound()
	if m.policy.copies && m.allReady() {
		m.ledger.ClaimAhead(m.dst.flow.ClaimBatch(&m.src.flow), m.forecast)
	}
	pos, skips := int64(0), 0
	for range maxStartsPerTurn {
		run, ok := m.ledger.Owed(pos)
		if !ok || m.ledger.Full() {
			return
		}
		mark, markEnd := m.ledger.State.Marks.At(run.Start)
		run.End = min(run.End, markEnd)
		switch end, outcome := m.policy.start(m, run, mark); {
		case outcome == crowded, outcome == unmapped && (m.ordered() || m.policy.ascends || skips == maxSkips):
			return
		case outcome == unmapped:
			pos, skips = end, skips+1
		}
	}
	m.turn.Again()
}

// ordered reports whether the destination must be written in ascending order.
func (m *machine) ordered() bool { return m.tuning.InOrder || m.dst.Info.Medium == transport.Stream }

// forecast says what an owed block, and those after it up to the end, will need.
func (m *machine) forecast(n int64) (ledger.Forecast, int64) {
	data, end, known := m.src.lookup(n)
	if known && data != 0 && !m.adopting {
		return ledger.Data, end
	}
	switch present, presentEnd, presentKnown := m.onDestination(n); {
	case !known || !presentKnown:
		return ledger.Unknown, end
	case data != 0 && present == 0:
		return ledger.Data, min(end, presentEnd)
	case data != 0: // it may be right already
		return ledger.Nothing, min(end, presentEnd)
	case present == 0:
		return ledger.Nothing, min(end, presentEnd)
	default:
		return ledger.Zeroes, min(end, presentEnd, n+flow.MaxZeroBlocks)
	}
}

// onDestination says where a block that is to be written may hold anything but zeroes there.
func (m *machine) onDestination(n int64) (data block.Mask, end int64, known bool) {
	untouched, end := m.ledger.Untouched(n)
	switch {
	case !untouched || m.tuning.Allocated:
		return block.All, end, true
	case m.plan.Blank:
		return 0, end, true
	}
	data, mapEnd, known := m.dst.lookup(n)
	return data, min(end, mapEnd), known
}

// startZeroes deals with whole blocks that are zero in the source.
func (m *machine) startZeroes(run journal.Span, mark journal.Mark) (int64, outcome) {
	if mark.Content == journal.Summed {
		if _, zeroEnd := m.ledger.Recorded(run.Start); zeroEnd > run.Start {
			run.End = min(run.End, zeroEnd)
			m.ledger.Result(journal.Event{Kind: journal.Keep, Span: run}, journal.Witness{})
			return 0, started
		}
		run.End = run.Start + 1
	}
	slots, blocks := m.dst.flow.Zeroes()
	if m.clients.Busy() {
		slots = 1
	}
	present, end, known := m.onDestination(run.Start)
	switch run.End = min(run.End, end); {
	case !known:
		return run.End, unmapped
	case present == 0:
		m.ledger.Wrote(ledger.Write{Blocks: run, Content: journal.Summed, Witness: journal.Witness{Bytes: block.SomePage(m.job.Bytes(run))}})
		return 0, started
	case !m.dst.CanZero():
		return 0, m.startInBackground(run.Start, 0)
	case m.table.Count(table.Zeroes) >= slots:
		return 0, crowded
	}
	run.End = min(run.End, run.Start+blocks)
	s := m.take(table.Zeroes, run)
	// Blocks without a checksum may have been zero all along, and would displace the witnesses of real changes.
	s.Witness.Bytes, s.Changed = block.SomePage(s.Bytes), s.Changed && mark.Content != journal.Cloned
	m.awaitWrite(s)
	return 0, started
}

// startClone hands the filesystem the blocks with data from first on. One page of
// them is read, to be their witness.
func (m *machine) startClone(first int64, data block.Mask) outcome {
	if m.table.Count(table.Clone) >= flow.CloneSlots || m.table.FreeBuffers() == 0 {
		return crowded
	}
	_, limit := m.ledger.Place(first)
	limit = min(limit, first+max(min(flow.CloneBlocks, m.cap.Portion()/m.job.BlockSize), 1))
	run := journal.Span{Start: first, End: first}
	for more, end, known := m.src.lookup(first); run.End < limit && known && more != 0; more, end, known = m.src.lookup(run.End) {
		run.End = min(end, limit)
	}
	s := m.take(table.Clone, run)
	m.table.Lend(s, m.job.Origin(first))
	s.Side, s.Phase, s.Dirty, s.Witness.Bytes = source, table.Reading, block.All, block.SomePage(s.FirstData(s.Bytes, data))
	m.table.Enqueue(s, transport.Read, s.Witness.Bytes)
	return started
}

// startInBackground starts one block if the windows allow it.
func (m *machine) startInBackground(n int64, data block.Mask) outcome {
	first, reserve := m.policy.lead, 0
	if len(first.queue.Waiting) > 0 || !first.hasRoom() {
		return crowded
	}
	// One block more than the windows hold can be read while another is written.
	room, held := m.job.BlockSize, int64(0)
	for i := range m.sides {
		if side := &m.sides[i]; side.Needed {
			room, held = room+side.flow.Window(), held+side.backlog()+side.queue.WaitingWeight()
		}
	}
	slots := int(room*flow.SparsestBlock/m.job.BlockSize) + flow.SpareSlots
	if m.gauges.awaitingJournal {
		room += flow.SpareSlots * m.job.BlockSize
	}
	if m.policy.serves {
		slots, reserve = min(slots, m.clients.BackgroundSlots()), min(flow.SpareSlots, m.table.Capacity/2)
	}
	if held >= room || m.table.Count(table.Block) >= slots || m.table.FreeBuffers() <= reserve {
		return crowded
	}
	m.startBlock(n, data, false)
	return started
}

// take opens a slot for owed blocks.
func (m *machine) take(task table.Task, blocks journal.Span) *table.Slot {
	s := m.table.Open(task, destination)
	untouched, _ := m.ledger.Untouched(blocks.Start)
	s.Blocks, s.Bytes, s.Changed = blocks, m.job.Bytes(blocks), !untouched && m.job.Pass > 1
	s.Replay = m.ledger.Take(blocks)
	return s
}
