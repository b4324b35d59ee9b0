package scheduler

import (
	"fmt"
	"slices"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// identity is the check of one generation's disk, while it is under way.
type identity struct {
	left, read int
	// Of the witnesses that are not zero:
	compared, differed int
	mismatch           *journal.Witness // outside the blocks that are known to be damaged
	err                error
}

// checkIdentity makes sure that a link leads to the job's disk. Nothing else
// is issued on it meanwhile.
func (m *machine) checkIdentity(l *link) {
	l.state, l.identity = checking, identity{}
	scrutiny := m.plan.Sides[l.side]
	if err := m.checkSize(l, scrutiny); err != nil {
		m.ban(l, Classify(ErrDiffers, err))
		return
	}
	if l == m.dst && l.info.ReadOnly && m.plan.Mode.writes() {
		m.ban(l, unfinished(fmt.Errorf("the %s has become read-only", l.side)))
		return
	}
	if scrutiny >= ByWitnesses && l.info.Size >= 0 {
		for _, w := range m.witnessesOf(l) {
			s := m.table.open(taskWitness, l.side)
			s.witness, s.origin, s.buf = w, w.Bytes.Start, make([]byte, w.Bytes.Len())
			s.urgent = true
			m.enqueue(s, transport.Read, w.Bytes)
			l.identity.left++
		}
	}
	if l.identity.left == 0 {
		m.accept(l)
	}
}

func (m *machine) checkSize(l *link, scrutiny Scrutiny) error {
	if scrutiny <= AnyDisk {
		return nil
	}
	was, is := m.job.Disks[l.side].Size, l.info.Size
	// Other jobs may have ranges further on in a file.
	mayGrow := scrutiny == ByWitnessesAlone || l == m.dst && m.job.Ranged && l.info.Medium == transport.File
	switch {
	case l.info.Missing:
		return fmt.Errorf("the %s file no longer exists", l.side)
	case is == was, is > was && mayGrow:
		return nil
	}
	return fmt.Errorf("the %s is not this job's disk: it has %d bytes, and had %d", l.side, is, was)
}

// A pass may have changed a single byte of a block, so the block that was
// rewritten last is read whole: that shows a destination rolled back to before
// it. A link that cannot carry a block in this many tries is spared it.
const wholeBlockChecks = 3

// witnessesOf returns what a side must hold. A witness from an earlier pass
// speaks for the destination alone.
func (m *machine) witnessesOf(l *link) []journal.Witness {
	all := slices.Collect(m.state.Witnesses.All())
	if l.checks++; l == m.dst {
		if w, ok := m.state.Witnesses.LastChanged(); ok && !l.met && l.checks <= wholeBlockChecks {
			block := m.job.BlockAt(w.Bytes.Start)
			sum, _ := m.recorded(block)
			all = append(all, journal.Witness{Bytes: m.job.Bytes(one(block)), Sum: sum})
		}
		return all
	}
	all = slices.DeleteFunc(all, func(w journal.Witness) bool { return !m.state.ConfirmedAt(m.job.BlockAt(w.Bytes.Start)) })
	for _, w := range m.lastRead {
		if w.Bytes.Len() > 0 && !slices.Contains(all, w) {
			all = append(all, w)
		}
	}
	return all
}

func (m *machine) witnessed(s *slot) {
	l, w := &m.links[s.side], s.witness
	id := &l.identity
	if s.err != nil {
		id.err = s.err
	} else {
		id.read++
		differs := sumOf(s.buf) != w.Sum
		if differs && (l == m.src || !m.knownDamaged(m.job.BlockAt(w.Bytes.Start))) {
			id.mismatch = &w
		}
		if w.Sum != (journal.Sum{}) && w.Bytes.Len() <= pageSize {
			id.compared++
			if differs {
				id.differed++
			}
		}
	}
	if id.left--; id.left == 0 && l.state == checking {
		m.judge(l)
	}
}

// knownDamaged also holds for a block that a repair has claimed since its
// witness was asked for, which cleared its verdict.
func (m *machine) knownDamaged(block int64) bool {
	verdict, _ := m.state.Verdicts.At(block)
	mark, _ := m.state.Marks.At(block)
	return verdict >= journal.Damaged || m.plan.Mode == Repair && mark.Content == journal.Uncertain
}

// judge excuses witnesses in blocks that a verification found damaged, so that
// they can be repaired, unless hardly any witness is left standing.
func (m *machine) judge(l *link) {
	id := &l.identity
	switch {
	case id.differed >= 3 && id.differed*10 >= id.compared*9:
		m.ban(l, Classify(ErrDiffers, fmt.Errorf(
			"the %s is not this job's disk, or has been wiped or rewritten: %d of %d sampled pages differ", l.side, id.differed, id.compared)))
	case id.mismatch != nil:
		m.ban(l, Classify(ErrDiffers, fmt.Errorf(
			"the %s is not this job's disk, or has changed: its %d bytes at byte %d differ from what was copied",
			l.side, id.mismatch.Bytes.Len(), m.job.Disks[l.side].Offset+id.mismatch.Bytes.Start)))
	case id.read > 0:
		m.accept(l)
	case m.dispensable(l):
		m.drop(l, transport.Drop, id.err)
	default:
		m.ban(l, unfinished(fmt.Errorf("every read of the %s fails: %w", l.side, id.err)))
	}
}

func (m *machine) ban(l *link, err error) {
	l.state = banned
	m.noWrites = m.noWrites || l == m.dst
	m.halt(err)
}
