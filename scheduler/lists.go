package scheduler

import (
	"math"
	"math/bits"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/extents"
	"nbdcpy/transport"
)

// listing has the pass's lists, and the one that a survey makes.
type listing struct {
	changed, used extents.List
	surveyed      journal.ListWriter
}

func (m *machine) openLists(course *journal.Course) {
	m.changed, m.used = m.openList(course.Lists.Changed), m.openList(course.Lists.Used)
}

func (m *machine) openList(list journal.List) extents.List {
	if list.ID == 0 {
		return extents.List{}
	}
	return extents.List{Offset: m.job.Disks[source].Offset, Next: func(from int64) journal.Span {
		next, err := m.nextListed(list, from)
		if err != nil {
			m.turn.Abort(err)
			return journal.Span{End: math.MaxInt64} // nothing is left out meanwhile
		}
		return next
	}}
}

func (m *machine) beginLists() {
	m.surveyed = journal.ListWriter{List: journal.List{ID: m.ledger.State.Course.UnusedListID()}, Emit: m.ledger.Emit}
	// A pipe must be read whether or not its bytes matter.
	if m.src.filters = nil; m.used.Given() && !m.policy.lists && m.src.Info.Medium != transport.Stream {
		m.src.filters = append(m.src.filters, &m.used)
	}
	if m.dst.filters = nil; m.used.Given() && m.plan.UsedOnly {
		m.dst.filters = append(m.dst.filters, &m.used)
	}
	if m.plan.Listed {
		m.src.filters = append(m.src.filters, &m.changed)
	}
}

// learn takes in the answer to a query.
func (m *machine) learn(side *side, query journal.Span, answer []transport.Extent) {
	for _, list := range side.filters {
		answer = list.Filter(m.job.Bytes(query).Start, answer)
	}
	side.extents.Learn(query, answer)
}

// list adds the same parts of each of some blocks to the survey's list.
func (m *machine) list(run journal.Span, dirty block.Mask) {
	grain, offset := m.job.BlockSize/block.MaskBits, m.job.Disks[source].Offset
	add := func(start, end int64) {
		m.surveyed.Add(journal.Span{Start: offset + max(start, 0), End: offset + min(end, m.job.Length)})
	}
	if dirty == block.All {
		add(m.job.Origin(run.Start), m.job.Origin(run.End))
		return
	}
	for n := run.Start; n < run.End; n++ {
		for left := uint64(dirty); left != 0; left &= left - 1 {
			start := m.job.Origin(n) + int64(bits.TrailingZeros64(left))*grain
			add(start, start+grain)
		}
	}
}

// endSurvey makes its list the pass's.
func (m *machine) endSurvey() {
	m.surveyed.Close()
	m.ledger.Steer(func(c *journal.Course) { c.Lists.Changed = m.surveyed.List })
}
