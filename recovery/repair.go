package recovery

import (
	"errors"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
)

// repairable returns the damaged blocks that can be copied again, and whether their
// checksums vouch for the source. Otherwise its witnesses must.
func repairable(state *journal.State) (blocks journal.RangeMap[bool], vouch bool) {
	unsummed := false
	for span, verdict := range state.Verdicts.All() {
		// Where the source had diverged, only a checksum can show that it is right again.
		for run, mark := range state.Marks.Within(span) {
			if verdict == journal.Damaged || verdict == journal.Diverged && mark.Content.HasSum() {
				blocks.Append(run, true)
				unsummed = unsummed || !mark.Content.HasSum()
			}
		}
	}
	return blocks, blocks.Len() > 0 && !unsummed
}

// repair copies the damaged blocks again.
func (s *Session) repair() error {
	state, report := s.store.State(), &s.report
	sides := bothByWitnesses
	damaged, vouch := repairable(state)
	if vouch {
		sides[src] = scheduler.AnyDisk
	}
	if err := s.prepare(sides, true); err != nil {
		return err
	}
	if err := s.refuseShrunk(); err != nil {
		return err
	}
	// The source's new address is taken only once it has matched the checksums.
	source := s.job.Disks[src]
	s.job.Disks[src] = state.Job.Disks[src]
	err := s.enter(journal.Lists{}, func(*journal.Course) {})
	if s.job.Disks[src] = source; err != nil {
		return err
	}
	plan := s.plan(scheduler.Repair, state, damaged)
	plan.Sides = sides
	err = s.run(plan)
	if errors.Is(err, journal.ErrStorage) {
		return err
	}
	state = s.store.State()
	for span := range plan.Blocks.All() {
		for blocks, mark := range state.Marks.Within(span) {
			if state.Confirmed(mark) {
				report.RepairedBytes += s.job.Bytes(blocks).Len()
			}
		}
		for blocks := range state.Verdicts.Within(span) {
			report.RepairedBytes -= s.job.Bytes(blocks).Len()
		}
	}
	if err != nil {
		return err
	}
	return s.loop.Append(append(s.adopt(s.job), s.note("verified", "repaired %d bytes", report.RepairedBytes))...)
}
