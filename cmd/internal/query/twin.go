package query

import (
	"nbdcpy/cmd/internal/control"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// Twin finds the listed job of the disks and the range that a spec asks for: one
// that is unfinished, or that holds clients' writes. Its Job is nil if there is none.
func Twin(list joblist.List, spec *recovery.Spec) Choice {
	for _, entry := range list.Entries() {
		if entry.Finished && !entry.Served || Difference(&entry.Job, spec) != "" || !entry.Present() {
			continue
		}
		s, live, err := status.Status{}, journal.Owned(entry.Dir), error(nil)
		if !live {
			s, live, err = Brief(list, entry.Dir, control.Request{})
		}
		unfinished := s.State != status.Complete || s.Pending != ""
		if live || err != nil || s.Job == entry.Job.ID && (unfinished || entry.Served && HoldsWrites(list, entry.Dir)) {
			return choose(entry)
		}
	}
	return Choice{}
}

// Difference names what a job has otherwise than spec asks for, or returns "".
func Difference(job *journal.Job, spec *recovery.Spec) string {
	asked := &spec.Job
	for side, name := range []string{"source", "destination"} {
		switch had, given := transport.Address(job.Disks[side].Words), transport.Address(asked.Disks[side].Words); {
		case !had.SpeltAs(given):
			return name
		case had.Spelling().Format != given.Spelling().Format:
			return name + " format"
		case given.DiffersBetween(job.Dir, asked.Dir):
			return name + ", because its command runs in another folder"
		}
	}
	source := job.Disks[0]
	length := spec.Length
	if length < 0 {
		length = source.Size - source.Offset
	}
	sameBytes := spec.Shards == 0 && length == job.Length && source.Offset == asked.Disks[0].Offset && job.Disks[1].Offset == asked.Disks[1].Offset
	if sameBytes || job.Options[options.RangeKey] == asked.Options[options.RangeKey] {
		return ""
	}
	return "range"
}
