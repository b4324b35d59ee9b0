package scheduler

import (
	"cmp"
	"time"

	"nbdcpy/scheduler/internal/table"
	"nbdcpy/transport"
)

// effort is the estimate behind Progress.Worked. Work is counted in bytes of data,
// and a hole as the data that could have been moved in the time that it takes.
type effort struct {
	worked float64
	// The bytes, and the holes among them, that worked accounts for.
	doneBytes, doneHoles int64

	// The time with data in flight, and that with zeroes alone.
	moving, zeroing       time.Duration
	wasMoving, wasZeroing bool
	seenAt                time.Time
}

const (
	// freeHole is the weight of a hole that need not be written, beside data. It is
	// above 0 so that a disk without data makes progress too.
	freeHole = 1.0 / (1 << 20)
	// Until data has been timed, it is taken to have moved at usualRate for usualFor.
	usualRate = 100e6
	usualFor  = 0.1
	// untimedZeroes is the most work that zeroes are thought to be, beside the data, before the first is written.
	untimedZeroes = 0.25
)

// clock gives the time since the last call to what was in flight then.
func (e *effort) clock(now time.Time, work *table.Table) {
	if e.wasMoving {
		e.moving += now.Sub(e.seenAt)
	} else if e.wasZeroing {
		e.zeroing += now.Sub(e.seenAt)
	}
	e.seenAt, e.wasMoving, e.wasZeroing = now, work.Count(table.Block)+work.Count(table.Clone) > 0, work.Count(table.Zeroes) > 0
}

// holeSeconds is the time that a byte of a hole has taken.
func (e *effort) holeSeconds() float64 {
	if e.doneHoles == 0 {
		return 0
	}
	return e.zeroing.Seconds() / float64(e.doneHoles)
}

// weigh turns bytes, of which so many are data, into work.
func (m *machine) weigh(bytes int64, data, hole float64) float64 {
	if m.policy.writes && (m.dst.Info.Medium == transport.Stream || !m.dst.CanZero() && (m.tuning.Allocated || !m.plan.Blank)) {
		return float64(bytes)
	}
	data = min(max(data, 0), float64(bytes))
	return data + (float64(bytes)-data)*hole
}

func (m *machine) secondsLeft(lead *side) float64 {
	left := m.ledger.LeftBytes
	data := lead.extents.DataIn(left)
	return m.weigh(left, data, freeHole)/m.gauges.rate + max(float64(left)-data, 0)*m.gauges.holeSeconds()
}

// estimateWork raises the share of the work that is done, with that of earlier processes.
func (m *machine) estimateWork(lead *side) {
	g, e, leftBytes := &m.gauges, &lead.extents, m.ledger.LeftBytes
	density, seen := e.Density()
	if !m.policy.writes && !m.inspects() || m.job.Unbounded || !m.allReady() || lead.mapped() && !seen && !m.plan.Lazy {
		g.wasMoving, g.wasZeroing = false, false
		return
	}
	g.clock(m.turn.Now, &m.table)
	bytes, holes := g.plannedBytes-leftBytes, e.HolesPassed()
	newBytes, newHoles := max(bytes-g.doneBytes, 0), max(holes-g.doneHoles, 0)
	g.doneBytes, g.doneHoles = bytes, holes
	data, dataLeft := float64(bytes-holes), e.DataIn(leftBytes)
	rate := (data + cmp.Or(float64(m.cap.Rate), usualRate)*usualFor) / (g.moving.Seconds() + usualFor)
	hole := max(rate*g.holeSeconds(), freeHole)

	done, left := m.weigh(bytes, data, hole), m.weigh(leftBytes, dataLeft, hole)
	switch {
	case m.policy.copies:
		done += m.weigh(m.job.Length-g.plannedBytes, float64(g.earlierBytes), hole)
	case m.inspects():
		before := max(m.ledger.State.ConfirmedBytes()-g.plannedBytes, 0)
		done += m.weigh(before, float64(before)*density, hole)
	}
	if done <= 0 {
		return
	}
	if m.policy.copies && m.job.Pass == 1 && !m.plan.Blank && holes < m.job.BlockSize && m.dst.CanZero() {
		left += untimedZeroes * min(max(m.dst.extents.DataIn(leftBytes)-dataLeft, 0), done+left)
	}
	share := done / (done + left)
	// All the data may lie where nobody has looked yet.
	switch unknown := e.UnknownIn(leftBytes); {
	case !lead.mapped() || m.plan.Lazy || unknown == 0:
		// Where the estimate has got ahead, what is left of it is spread over the work that is left.
		if step := m.weigh(newBytes, float64(newBytes-newHoles), hole); step > 0 {
			share = max(share, g.worked+(1-g.worked)*step/(step+left))
		}
	case density == 0:
		return
	default:
		share = min(share, 1-float64(unknown)/float64(g.plannedBytes+1))
	}
	g.worked = max(g.worked, share)
}
