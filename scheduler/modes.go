package scheduler

import (
	"fmt"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/transport"
)

// policy is what a Mode comes to. It is chosen once for a plan, and nothing
// outside this file asks which mode it is.
type policy struct {
	// start begins on the first blocks of a run of owed ones, which have one mark.
	// It is nil for a plan without blocks.
	start func(m *machine, run journal.Span, mark journal.Mark) (end int64, _ outcome)
	// decide follows the reading of the source's block, whose checksum is s.Sum.
	decide func(m *machine, s *table.Slot)

	queries [2]query
	// checks makes the destination's block the first to be read, and its check the progress.
	checks bool
	// ignoresSums compares with the source even where there is a checksum.
	ignoresSums bool
	writes      bool
	// copies claims ahead, writes the rest of a block that is partly unreadable, and watches a source file.
	copies bool
	// compareClones reads a block without a checksum back, to spare writing it.
	compareClones bool
	clones        bool // the filesystem copies
	serves        bool
}

func (m *machine) policyFor(plan *Plan, job *journal.Job) (p policy) {
	t, holes := &m.tuning, holeQuery
	if t.NoExtents {
		holes = noQuery
	}
	switch plan.Mode {
	case Copy, Serve:
		p = policy{start: startCopy, decide: decideCopy, queries: [2]query{holes, holes}, writes: true, copies: true}
		if plan.Blank || t.Allocated || job.Unbounded {
			p.queries[destination] = noQuery
		}
		from, to := &m.src.Info, &m.dst.Info
		p.serves, p.compareClones = plan.Mode == Serve, plan.Mode == Copy
		p.clones = plan.Mode == Copy && job.Pass == 1 && !t.Allocated && from.Medium == transport.File && to.Medium == transport.File &&
			(t.Offload == OffloadAlways || t.Offload == OffloadAuto && from.CanOffload && to.CanOffload)
	case Survey:
		p = policy{start: startSurvey, queries: [2]query{source: bitmapQuery}}
	case Verify, Compare:
		p = policy{start: startCheck, decide: decideCheck, queries: [2]query{holes, holes}, checks: true, ignoresSums: plan.Mode == Compare}
	case Repair:
		p = policy{start: startRepair, decide: decideRepair, queries: [2]query{source: holes}, writes: true}
	case Prepare:
	}
	return p
}

func startCopy(m *machine, run journal.Span, mark journal.Mark) (int64, outcome) {
	data, end, known := m.src.lookup(run.Start)
	switch run.End = min(run.End, end); {
	case !known:
		return run.End, unmapped
	case !m.allReady():
		return 0, crowded
	case data == 0 && m.job.Bytes(block.One(run.Start)).Len() == m.job.BlockSize:
		return m.startZeroes(run, mark)
	case data != 0 && m.policy.clones:
		return 0, m.startClone(run.Start, data)
	}
	return 0, m.startInBackground(run.Start, data)
}

// decideCopy writes a block, unless the destination already holds it.
func decideCopy(m *machine, s *table.Slot) {
	if !s.HasWant || s.Sum != s.Want {
		m.awaitWrite(s)
		return
	}
	e := journal.Event{Kind: journal.Keep, Span: s.Blocks}
	if mark, _ := m.ledger.State.Marks.At(s.Blocks.Start); mark.Content == journal.Cloned {
		e.Kind, e.Content, e.Sums = journal.Confirm, journal.Summed, []journal.Sum{s.Sum}
	}
	m.ledger.Result(e, s.Witness)
	m.table.Close(s)
}

// startSurvey keeps what the bitmap leaves unmarked, and leaves the rest to a copy.
func startSurvey(m *machine, run journal.Span, _ journal.Mark) (int64, outcome) {
	dirty, end, known := m.src.lookup(run.Start)
	switch run.End = min(run.End, end); {
	case !known:
		return run.End, unmapped
	case dirty == 0:
		m.ledger.Result(journal.Event{Kind: journal.Keep, Span: run}, journal.Witness{})
	default:
		m.ledger.Skip(run)
	}
	return 0, started
}

// startCheck reads a block unless the maps and checksums show it to be zero, as it should be.
func startCheck(m *machine, run journal.Span, mark journal.Mark) (int64, outcome) {
	bySum := mark.Content == journal.Summed && !m.policy.ignoresSums
	present, end, known := m.dst.lookup(run.Start)
	data, dataEnd, dataKnown := block.Mask(0), end, true
	if !bySum {
		data, dataEnd, dataKnown = m.src.lookup(run.Start)
	}
	switch run.End = min(run.End, end, dataEnd); {
	case !known || !dataKnown:
		return run.End, unmapped
	case !m.allReady():
		return 0, crowded
	case present|data != 0:
		run.End = run.Start
	case bySum:
		_, zeroEnd := m.ledger.Recorded(run.Start)
		run.End = min(run.End, zeroEnd)
	}
	if run.Len() == 0 {
		return 0, m.startInBackground(run.Start, data)
	}
	m.ledger.Result(journal.Event{Kind: journal.Check, Span: run, Verdict: journal.Sound}, journal.Witness{})
	return 0, started
}

// decideCheck judges a block of which both sides were read. A difference is damage
// only if the source is known to hold what was copied.
func decideCheck(m *machine, s *table.Slot) {
	copied, summed := m.ledger.Expected(s.Blocks.Start)
	switch {
	case s.Sum == s.Want:
		m.checked(s, journal.Sound)
	case summed && s.Sum == copied, !summed && !m.policy.ignoresSums && !m.stampMoved():
		m.checked(s, journal.Damaged)
	default:
		m.checked(s, journal.Diverged)
	}
}

func startRepair(m *machine, run journal.Span, _ journal.Mark) (int64, outcome) {
	switch data, end, known := m.src.lookup(run.Start); {
	case !known:
		return min(run.End, end), unmapped
	case !m.allReady():
		return 0, crowded
	default:
		return 0, m.startInBackground(run.Start, data)
	}
}

// decideRepair writes a block only if it is what was copied.
func decideRepair(m *machine, s *table.Slot) {
	if s.HasWant && s.Sum != s.Want {
		m.turn.Halt(Classify(ErrDiffers, fmt.Errorf(
			"the source no longer matches what was copied at byte %d, so it cannot repair the destination; sync copies its present content",
			m.job.Disks[source].Offset+s.Bytes.Start)))
		m.checked(s, journal.Diverged)
		return
	}
	m.ledger.Repairing(s.Blocks.Start)
	s.Changed = true
	m.awaitWrite(s)
}
