package recovery

import (
	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// measure takes the place of the copy in a dry run. It counts the data that the pass has yet to look at.
func (s *Session) measure() error {
	if s.report.Measured = true; s.loop.Info(src).Medium == transport.Stream {
		s.report.DataBytes = -1
		return nil
	}
	if !s.decision.Uses[src] || s.decision.Idle() {
		return nil
	}
	if s.job.Bitmap != "" {
		if err := s.survey(); err != nil {
			return err
		}
	}
	if err := s.useChanges(); err != nil {
		return err
	}
	state := s.store.State()
	listed, rest := s.speaksFor(state), s.owed(state)
	for blocks := range listed.All() {
		rest.Clear(blocks)
	}
	for i, blocks := range [...]journal.RangeMap[bool]{rest, listed} {
		plan := scheduler.Plan{Mode: scheduler.Count, Sides: [2]scheduler.Scrutiny{src: scheduler.ByWitnesses}, Blocks: blocks, Listed: i == 1}
		if err := s.run(plan); err != nil {
			return err
		}
		s.report.DataBytes += s.loop.Progress().DataBytes
	}
	return nil
}
