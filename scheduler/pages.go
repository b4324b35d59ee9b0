package scheduler

import (
	"slices"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/transport"
)

// A copy writes only the pages of a block that differ, wherever it can learn them for
// less than the block would cost: from the checksums of both sides' pages, or from a list.

// plot notes what is known of a block on the destination, and returns the side to ask first.
func (m *machine) plot(s *table.Slot) *side {
	n, d, course := s.Blocks.Start, &s.Diff, &m.ledger.State.Course
	mark, _ := m.ledger.State.Marks.At(n)
	untouched, _ := m.ledger.Untouched(n)
	present, _, _ := m.onDestination(n)
	// What an unconfirmed write has left may be readable, and yet never be stored.
	inherited := m.adopting && untouched && present != 0
	if m.policy.compares && (inherited || mark.Content > journal.Uncertain) {
		d.Paged, d.Allocate = s.Bytes.Start == s.Origin && (!s.HasWant || s.Want != journal.Sum{}), inherited && m.tuning.Allocated
		// A list tells the changes since the pass before, or since the older copy was made.
		since := mark.Pass+1 == m.job.Pass && (!inherited || s.Bytes.End <= course.Inherited)
		if d.Paged && since && m.changed.Given() {
			d.Listed = m.changed.Pages(s.Bytes)
		}
		unknown := mark.Content != journal.Summed
		if listed := d.Listed != (block.Pages{}); unknown && (!listed || m.farEnd()) || m.fetchesListed(s) {
			return m.dst
		}
	}
	s.HasWant = s.HasWant && mark.Content != journal.Patched
	return m.src
}

func (m *machine) farEnd() bool { return m.src.Info.CanSum || m.dst.Info.CanSum }

// fetchesListed reports whether a block is best put together from the destination's
// and the listed pages of the source, because the destination is much nearer.
func (m *machine) fetchesListed(s *table.Slot) bool {
	d, to := &s.Diff, m.dst.Info.Medium
	nearer := to == transport.File || to == transport.Device || m.src.flow.Distant() && !m.dst.flow.Distant()
	return nearer && !m.farEnd() && s.HasWant && d.Listed != block.Pages{} && d.Listed.Others(s.Bytes.Len()) != block.Pages{}
}

// measured follows the destination's answer about a block of a copy, which has this checksum.
func (m *machine) measured(s *table.Slot, sum journal.Sum, readable bool) {
	d := &s.Diff
	fetches := readable && sum == s.Want && m.fetchesListed(s)
	s.Want, s.HasWant, d.Measured = sum, readable, readable
	if d.Paged = d.Paged && readable && sum != (journal.Sum{}); !d.Paged {
		d.Listed = block.Pages{}
	} else if d.Holds == table.HoldsOld {
		d.Old = d.Old.OfPages(s.At(s.Bytes))
	}
	switch {
	case fetches:
		m.fetch(s, d.Listed)
	case d.Summed:
		decideCopy(m, s)
	default:
		m.readFrom(m.src, s)
	}
}

// decideCopy takes the next step with a block whose new checksum is known. It is
// called again after each answer that it asks for.
func decideCopy(m *machine, s *table.Slot) {
	d := &s.Diff
	same := s.HasWant && s.Sum == s.Want && !d.Allocate
	needsOld := d.Paged && len(d.Old) == 0 && s.Sum != journal.Sum{} && (!same || m.lacksWitness(s))
	switch d.Summed = true; {
	case needsOld && m.dst.Info.CanSum:
		m.askPageSums(m.dst, s)
	case needsOld && d.Holds == table.HoldsNothing:
		m.readFrom(m.dst, s)
	case same:
		m.keep(s)
	case d.Holds == table.HoldsNew:
		m.writeChanges(s)
	case !d.Paged || len(d.Old) == 0 || d.Holds == table.HoldsNothing && !m.takesPages():
		s.MustRead = true
		m.readFrom(m.src, s)
	case len(d.New) == 0:
		m.askPageSums(m.src, s)
	default:
		m.fetch(s, d.New.Differing(d.Old, d.Allocate))
	}
}

// Where no data passes through here, the first blocks and one in so many after them give a witness.
const witnessEvery = 64

func (m *machine) lacksWitness(s *table.Slot) bool {
	return s.Diff.Measured && s.Diff.Holds == table.HoldsNothing && (m.kept < witnessEvery || s.Blocks.Start%witnessEvery == 0)
}

// keep confirms a block that the destination already holds.
func (m *machine) keep(s *table.Slot) {
	d, e := &s.Diff, journal.Event{Kind: journal.Keep, Span: s.Blocks}
	if d.Measured {
		e.Kind, e.Content, e.Sums = journal.Confirm, journal.Summed, []journal.Sum{s.Sum}
	}
	if s.Witness.Bytes.Len() == 0 && len(d.Old) > 0 && !d.Fetching {
		m.kept++
		s.Witness = block.Witness(s.Bytes, d.Changes.Others(s.Bytes.Len()), func(page journal.Span) journal.Sum { return d.Old.At(page.Start - s.Origin) })
	}
	m.ledger.Result(e, s.Witness)
	m.table.Close(s)
}

// fetch reads some pages of the source's block, apart from those that are known to be zero.
func (m *machine) fetch(s *table.Slot, pages block.Pages) {
	d := &s.Diff
	s.Phase, s.Side, s.Dirty, d.Changes, d.Fetching = table.Reading, source, block.All, pages, true
	s.Weigh(pages.Mask(m.job.BlockSize), m.src.flow.LeastWeight())
	var last *table.Request
	for page := range pages.Within(s.Bytes) {
		at := page.Start - s.Origin
		switch {
		case s.Data&block.MaskOf(m.job.BlockSize, at, at+page.Len()) == 0, len(d.New) > 0 && d.New.At(at) == journal.Sum{}:
			clear(s.At(page))
		case last != nil && last.Bytes.End == page.Start:
			last.Bytes.End = page.End
		default:
			last = m.table.Enqueue(s, transport.Read, page)
		}
	}
	if s.Idle() {
		m.fetched(s)
	}
}

// fetched checks the pages against what the source has said of them. If anything is
// amiss, the whole block is read, which tells what and where.
func (m *machine) fetched(s *table.Slot) {
	d := &s.Diff
	right := len(s.Bad) == 0 && (d.Partial() || s.Sum == s.Want)
	if d.Holds == table.HoldsOld {
		m.used.Blank(&s.Buffer, s.Bytes)
		sum := block.Sum(s.At(s.Bytes))
		right, s.Sum, d.Holds = right && (!d.Summed || sum == s.Sum), sum, table.HoldsNew
	} else {
		for page := range d.Changes.Within(s.Bytes) {
			right = right && block.Sum(s.At(page)) == d.New.At(page.Start-s.Origin)
		}
		// The source may have changed between its two answers.
		d.Holds, d.Unproven = table.HoldsChanges, true
	}
	switch s.Data = block.All; {
	case !right:
		m.readWhole(s)
	case s.Sum == s.Want && (!d.Allocate || !d.Partial()):
		m.keep(s)
	default:
		m.writePages(s)
	}
}

// readWhole starts a block again, to write all of it.
func (m *machine) readWhole(s *table.Slot) {
	s.Diff.Reset()
	s.Data, _, _ = m.src.lookup(s.Blocks.Start)
	s.HasWant, s.MustRead, s.Bad, s.Durable = false, true, s.Bad[:0], block.Pages{}
	m.readFrom(m.src, s)
}

// writeChanges writes what is needed of a block that has been read whole.
func (m *machine) writeChanges(s *table.Slot) {
	switch d := &s.Diff; {
	case s.Sum == journal.Sum{}:
	case len(d.Old) > 0:
		d.New = d.New.OfPages(s.At(s.Bytes))
		if d.Changes = d.New.Differing(d.Old, d.Allocate); !d.Partial() && s.Sum == s.Want {
			m.keep(s)
			return
		}
	case d.Listed != block.Pages{}:
		d.Changes, d.Unproven = d.Listed, d.Listed.Others(s.Bytes.Len()) != block.Pages{}
	case d.Earlier.Sum[0] == s.Sum:
		d.Changes, d.Unproven = d.Earlier.Pages, d.Earlier.Content == journal.Patched
	}
	m.writePages(s)
}

func (m *machine) writePages(s *table.Slot) {
	if d := &s.Diff; d.Partial() {
		s.Durable = d.Changes.Others(s.Bytes.Len())
		s.Witness = block.Witness(s.Bytes, d.Changes, func(page journal.Span) journal.Sum { return block.Sum(s.At(page)) })
	}
	m.awaitWrite(s)
}

// takesPages reports whether a page can be written to the destination without its neighbours.
func (m *machine) takesPages() bool {
	return m.dst.Info.MinBlock <= block.PageSize && !m.dst.WholeClusters
}

// discount makes the bytes that do not matter zero, readable or not.
func (m *machine) discount(s *table.Slot) {
	if m.used.Given() && s.Bytes.Len() > 0 {
		m.used.Blank(&s.Buffer, s.Bytes)
		s.Bad = slices.DeleteFunc(s.Bad, func(b table.BadRange) bool { return !m.used.Touches(b.Bytes) })
	}
}
