package scheduler

import (
	"math"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/transport"
)

// issue turns a side's queued requests into operations, as far as its limits allow.
func (m *machine) issue(side *side) {
	if side.SendDrop(); side.Ready() || side.Checking() {
		m.table.Issue(side.Side, side.Checking(), m.allowance, m.submit)
	}
	side.flow.EndTurn()
}

// allowance returns how much of r one operation may carry now, or -1 if it must
// wait. The cut falls on a multiple of the server's minimum block.
func (m *machine) allowance(r *table.Request) int64 {
	side, capped := &m.sides[r.Slot.Side], r.Capped && !r.Slot.Urgent
	limit := side.flow.Longest(r.Kind, side.Longest(r.Kind), side.salvage.Wary() || r.Slot.Remedy != table.NoRemedy)
	if !side.flow.MayIssue(r.Kind, min(r.Bytes.Len(), limit), r.Weight(), r.Slot.Urgent) {
		return -1
	}
	if capped && !m.turn.Reached(m.cap.OpensAt()) {
		m.gauges.throttled = true
		return -1
	}
	switch r.Kind {
	case transport.Read, transport.Write:
		if capped {
			limit = min(limit, m.cap.Portion())
		}
	case transport.Zero:
		limit = side.Longest(r.Kind)
	default:
		return math.MaxInt64
	}
	unit := side.Info.MinBlock
	if limit >= block.PageSize {
		unit = max(unit, block.PageSize)
	}
	if r.Kind == transport.Write && (side.WholeClusters || r.Slot.Remedy != table.NoRemedy) && side.Longest(r.Kind) >= block.ClusterSize {
		unit = max(unit, block.ClusterSize)
	}
	return max(limit&^(unit-1), unit) - diskOffset(m.job, r)&(side.Info.MinBlock-1)
}

// diskOffset is where a request starts on its disk.
func diskOffset(job *journal.Job, r *table.Request) int64 {
	if task := r.Slot.Task; task == table.Setup || task == table.Flush || task == table.Stat {
		return r.Bytes.Start
	}
	return r.Bytes.Start + job.Disks[r.Slot.Side].Offset
}

func (m *machine) submit(r *table.Request) {
	s, side := r.Slot, &m.sides[r.Slot.Side]
	op := transport.Op{Kind: r.Kind, Side: s.Side, Flags: r.Flags, Tag: r.Tag, Offset: diskOffset(m.job, r), Length: r.Bytes.Len()}
	switch r.Kind {
	case transport.Read, transport.Write:
		if op.Buf = s.At(r.Bytes); s.Phase == table.Comparing {
			op.Buf = s.Found.At(r.Bytes)
		}
	case transport.Sum:
		op.Buf, op.From = s.Summing, s.SumUnit
	case transport.Record:
		op.Tenure = m.plan.Chores[m.setUpOps].Tenure
	case transport.Clone:
		op.From = r.Bytes.Start + m.job.Disks[source].Offset
	default:
	}
	if (!s.Urgent || s.Task == table.Flush) && side.flow.Singly() {
		op.Flags |= transport.Alone
	}
	if r.Changes() {
		m.ledger.AssertWritable(r.Bytes.Start, s.Gate)
		side.OutdateStamp()
	}
	if r.Time = m.turn.Now; r.Capped {
		m.cap.Charge(op.Length)
	}
	m.transition(r, journal.Requesting, journal.Writing)
	side.Sent(r.Kind)
	r.Ticket = side.flow.Sent(r.Kind, op.Length, r.Weight())
	m.turn.Ops = append(m.turn.Ops, op)
}

// transition records the stage to which a read of the source, or a write, brings its blocks.
func (m *machine) transition(r *table.Request, reading, writing journal.Stage) {
	s, stage := r.Slot, reading
	if r.Changes() {
		stage = writing
	}
	if s.HoldsBlocks() && s.Fate == table.Proceed && s.Stage != stage && (r.Changes() || s.Phase == table.Reading) {
		s.Stage = stage
		m.ledger.Transition(s.Blocks, stage)
	}
}

// answered handles the end of an operation.
func (m *machine) answered(side *side, c *transport.Completion) {
	r := m.table.Answered(c.Tag)
	side.Answered(r.Kind, r.Slot.Task == table.Ping)
	side.flow.Ended(r.Kind, r.Bytes.Len(), r.Ticket, c.Err == nil)
	if start := diskOffset(m.job, r); r.Slot.Task != table.Ping {
		side.Acquit(r.Kind, journal.Span{Start: start, End: start + r.Bytes.Len()})
	}
	switch {
	case r.Slot.Fate != table.Proceed:
	case c.Err != nil:
		m.failed(side, r, c.Err)
		return
	default:
		m.succeeded(side, r, c)
	}
	if side.salvage.Continues(r) {
		return
	}
	m.table.Retire(r)
}

func (m *machine) succeeded(side *side, r *table.Request, c *transport.Completion) {
	s, n, latency, totals := r.Slot, r.Bytes.Len()-c.Short, m.turn.Now.Sub(r.Time), &m.ledger.Totals
	if r.Capped {
		m.gauges.movedBytes += n
	}
	if s.Task != table.Witness && s.Task != table.Ping {
		side.Took(r.Kind, latency)
	}
	switch r.Kind {
	case transport.Read:
		if s.Task != table.Setup && s.Phase < table.Padding {
			side.salvage.Succeeded(r.Bytes)
		}
		if !s.HoldsBlocks() || s.Phase > table.Reading {
			return
		}
		if side == m.src && m.policy.writes {
			totals.ReadBytes += n
		}
		if c.Short > 0 {
			m.endStream(r.Bytes.Start + n)
		}
	case transport.Sum:
		side.salvage.Succeeded(r.Bytes)
	case transport.Allocation, transport.Dirty:
		if s.Task == table.Spot {
			m.marked(s, c.Extents)
		} else {
			m.learn(side, s.Blocks, c.Extents)
		}
	case transport.Zero:
		if totals.ZeroedBytes += n; s.Task == table.Zeroes {
			side.flow.Zeroed(s.Blocks.Len(), latency)
		}
	case transport.Write, transport.Clone:
		totals.WrittenBytes += n
	case transport.Stat, transport.Lock, transport.Record:
		side.see(c)
		return
	case transport.Resize:
		if side.Info.Missing = false; r.Flags&transport.GrowOnly == 0 || n > side.Info.Size {
			side.Info.Size = n
		}
	default:
	}
	// On a destination that is written, only what is durable counts as progress.
	durable := r.Flags&transport.FUA != 0 && s.Task == table.Block
	if durable {
		s.Durable.Add(r.Bytes.Start-s.Origin, r.Bytes.End-s.Origin)
	}
	wanted := r.Kind == transport.Read || m.policy.decide == nil // a map is progress only where no block is read
	if durable || wanted && (side == m.src || side == m.policy.lead) {
		side.Progressed()
	}
	if r.Changes() && s.Phase != table.Clearing {
		m.writes++
	}
}
