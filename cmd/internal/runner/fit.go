package runner

import (
	"errors"
	"fmt"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/units"
	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// maxUnmapped is where a file system's map stops passing for that of the source. A file system may
// end a little before its partition does, and the first partition of a disk usually starts this far in.
const maxUnmapped = 1 << 20

// fitLists holds the lists that were given against a job whose length is known. A misfit has the class given.
func (h *holder) fitLists(job *journal.Job, class error) error {
	h.listsFitted = true
	start := job.Disks[transport.Source].Offset
	for _, list := range h.work.lists {
		h.Out.Debug("the %s list (%s) has %s", list.flag, list.Kind, units.Count(list.Ranges, "range"))
		unmapped := job.Length - max(min(start+job.Length, list.MapEnd)-max(start, list.MapStart), 0)
		if list.MapEnd == 0 || unmapped == 0 {
			continue
		}
		fate := map[string]string{"--used": "zero", "--changed": "unchanged"}[list.flag]
		what := fmt.Sprintf("the %s map describes bytes %d to %d alone, and leaves out %s of the source", list.flag, list.MapStart, list.MapEnd, units.Bytes(unmapped))
		if !list.OfFileSystem || unmapped < maxUnmapped {
			h.Out.Warn("%s, which counts as %s", what, fate)
			continue
		}
		return exit.Advise(scheduler.Classify(class, errors.New(what)), waysAroundMap(list, fate)...)
	}
	return nil
}

func waysAroundMap(list flagList, fate string) []string {
	const asLines = `awk '$3 == "+" { print $1, $2 }' MAP`
	if list.MapStart > 0 {
		return []string{"It maps one partition. Add lines for all else that matters, such as the partition table, to the output of: " + asLines}
	}
	return []string{
		"It maps one file system, so the source must be that file system's partition, and not the whole disk.",
		"If it is, and the rest may count as " + fate + ", give the map as lines: " + asLines,
	}
}

// fitListsLate does that after a command which had no length to offer before: a comparison
// of two disks, or a copy from a pipe.
func (h *holder) fitListsLate() error {
	job := &h.state().Job
	switch {
	case h.listsFitted || job.Unbounded:
		return nil
	case !job.Piped:
		return h.fitLists(job, recovery.ErrRefused)
	}
	return h.fitLists(job, scheduler.ErrDiffers)
}
