package scheduler

import (
	"cmp"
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
	// lead is the side that is read first, and hashes the one whose blocks make the blkhash, if any.
	lead, hashes *side
	// checks makes the check of the destination's blocks the progress.
	checks bool
	// ignoresSums compares with the source even where there is a checksum.
	ignoresSums bool
	writes      bool
	// copies claims ahead, and writes the rest of a block that is partly unreadable.
	copies bool
	// compares looks at what the destination holds, to spare writing it.
	compares bool
	watches  bool // a source file must not change
	ascends  bool // no block is started before an earlier one
	lists    bool // it makes the pass's list of changes
	clones   bool // the filesystem copies
	serves   bool
}

func (m *machine) policyFor(plan *Plan, job *journal.Job) (p policy) {
	t, holes := &m.tuning, holeQuery
	if t.NoExtents {
		holes = noQuery
	}
	switch plan.Mode {
	case Copy, Serve:
		p = policy{start: startCopy, decide: decideCopy, queries: [2]query{holes, holes}, writes: true, copies: true, watches: true}
		if plan.Blank || t.Allocated || job.Unbounded {
			p.queries[destination] = noQuery
		}
		from, to := &m.src.Info, &m.dst.Info
		p.serves, p.compares = plan.Mode == Serve, plan.Mode == Copy
		p.clones = plan.Mode == Copy && job.Pass == 1 && !t.Allocated && !plan.Adopts && !m.used.Given() && from.Medium == transport.File && to.Medium == transport.File &&
			(t.Offload == OffloadAlways || t.Offload == OffloadAuto && from.CanOffload && to.CanOffload)
		if plan.Hashes && !p.clones {
			p.hashes, p.ascends = m.src, true
		}
	case Survey:
		p = policy{start: startSurvey, queries: [2]query{source: bitmapQuery}, ascends: true, lists: true}
	case Verify, Compare:
		p = policy{start: startCheck, decide: decideCheck, queries: [2]query{holes, holes}, lead: m.dst, checks: true, ignoresSums: plan.Mode == Compare}
	case Repair:
		p = policy{start: startRepair, decide: decideRepair, queries: [2]query{source: holes}, writes: true}
	case Hash:
		p = policy{start: startHash, decide: decideHash, queries: [2]query{holes, holes}, lead: m.src, watches: true, ascends: true}
		if plan.Sides[source] == Unused {
			p.lead = m.dst
		}
		p.hashes = p.lead
	case Count:
		p = policy{start: startCount, queries: [2]query{source: holes}}
	case Prepare:
	}
	p.lead = cmp.Or(p.lead, m.src)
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
		run.End = min(run.End, m.job.BlockAt(m.job.Length)) // a last block that is not whole goes through a buffer
		if m.hasher != nil {
			m.hasher.Zeroes(run)
		}
		return m.startZeroes(run, mark)
	case data != 0 && m.policy.clones:
		return 0, m.startClone(run.Start, data)
	}
	return 0, m.startInBackground(run.Start, data)
}

// startSurvey keeps what the bitmap leaves unmarked, and lists the rest for a copy.
func startSurvey(m *machine, run journal.Span, _ journal.Mark) (int64, outcome) {
	dirty, end, known := m.src.lookup(run.Start)
	switch run.End = min(run.End, end); {
	case !known:
		return run.End, unmapped
	case dirty == 0:
		m.ledger.Result(journal.Event{Kind: journal.Keep, Span: run}, journal.Witness{})
	default:
		m.list(run, dirty)
		m.ledger.Skip(run)
	}
	return 0, started
}

// startCheck reads a block unless the maps and checksums show it to be zero, as it should be.
func startCheck(m *machine, run journal.Span, mark journal.Mark) (int64, outcome) {
	bySum := mark.Content.HasSum() && !m.policy.ignoresSums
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
	m.judge(run, journal.Sound)
	return 0, started
}

// decideCheck judges a block of which both sides were read. A difference is damage
// only if the source is known to hold what was copied.
func decideCheck(m *machine, s *table.Slot) {
	copied, summed := m.ledger.Expected(s.Blocks.Start)
	switch {
	case s.Sum == s.Want:
		m.checked(s, journal.Sound)
	case summed && s.Sum == copied, !summed && !m.policy.ignoresSums && m.src.Info.Medium == transport.File && !m.stampMoved():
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

// startHash reads a block unless both the map and the journal show it to be zero.
func startHash(m *machine, run journal.Span, mark journal.Mark) (int64, outcome) {
	data, end, known := m.policy.lead.lookup(run.Start)
	if known && data == 0 && mark.Content.HasSum() {
		_, zeroEnd := m.ledger.Recorded(run.Start)
		end = min(end, zeroEnd)
	}
	if m.hasher == nil { // another plan must start again
		m.ledger.Skip(run)
		return 0, started
	}
	switch run.End = min(run.End, end); {
	case !known:
		return run.End, unmapped
	case !m.allReady():
		return 0, crowded
	case data != 0 || run.Len() == 0:
		return 0, m.startInBackground(run.Start, data)
	default:
		m.hasher.Zeroes(run)
	}
	m.ledger.Skip(run)
	return 0, started
}

func decideHash(m *machine, s *table.Slot) {
	m.ledger.Skip(s.Blocks)
	m.table.Close(s)
}

// startCount only waits for the map, which adds up what it learns.
func startCount(m *machine, run journal.Span, _ journal.Mark) (int64, outcome) {
	_, end, known := m.src.lookup(run.Start)
	if run.End = min(run.End, end); !known {
		return run.End, unmapped
	}
	if !m.src.mapped() {
		m.src.extents.DataBytes += m.job.Bytes(run).Len()
	}
	m.ledger.Skip(run)
	return 0, started
}
