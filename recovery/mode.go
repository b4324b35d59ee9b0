package recovery

import (
	"io/fs"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// modeWarnings tell a new job that its copy will have another mode than was asked for, or than its user may expect.
func (s *Session) modeWarnings(asked fs.FileMode) []journal.Event {
	const byGroup, byOthers = 0o040, 0o004
	from, to := s.loop.Info(src), s.loop.Info(dst)
	exposed := asked == 0 && from.Mode != 0 && from.Mode&(byGroup|byOthers) == 0 && to.Mode&byOthers != 0 && to.Medium != transport.Device
	var warning journal.Event
	switch {
	case exposed && to.Missing:
		warning = s.note("warning", "only its owner can read the source, but all can read the new destination file (mode %04o); --mode 600 creates a private one", to.Mode)
	case exposed:
		warning = s.note("warning", "only its owner can read the source, but all can read the destination file (mode %04o); chmod changes that", to.Mode)
	case asked == 0 || asked == to.Mode:
		return nil
	case to.Mode != 0:
		warning = s.note("warning", "--mode has no effect: the destination exists, and keeps its mode %04o", to.Mode)
	default:
		warning = s.note("warning", "--mode has no effect: no destination file is created")
	}
	return []journal.Event{warning}
}
