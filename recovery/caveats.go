package recovery

import (
	"nbdcpy/journal"
	"nbdcpy/transport"
)

// caveats tells what the user cannot see from an image's name.
func (s *Session) caveats() (events []journal.Event) {
	for _, side := range []transport.Side{src, dst} {
		info := s.loop.Info(side)
		if info.OtherFiles != "" {
			events = append(events, s.note("warning", "the %s image also uses %s", side, info.OtherFiles))
		}
		if info.Unchecked != "" {
			events = append(events, s.note("warning", "cannot tell whether the %s image is whole: %s", side, info.Unchecked))
		}
	}
	return events
}
