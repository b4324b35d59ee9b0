// Package runner wires one process to one job: its journal, engine and session,
// and around them the signals, control socket, job list, metrics and export.
package runner

import (
	"nbdcpy/cmd/internal/detach"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/report"
	"nbdcpy/recovery"
)

// rangeKey is the key in Job.Options of the range as it was asked for.
const rangeKey = "range"

// Runner holds what a command line says about the process. Its methods must be
// called on one goroutine, which runs the job's loop.
type Runner struct {
	Flags  *options.Process
	Memory options.Memory
	List   joblist.List
	Out    *report.Reporter
	// Child is set in a process that has been detached.
	Child *detach.Child
}

// Work is a verb with its own flags. The pointers lead into the parsed command
// line, where Memory fills in what the job remembers.
type Work struct {
	Verb recovery.Verb
	// Then is nil for a verb that cannot end with a verification.
	Then *options.Verification
	// Export is nil for a verb that has no flags for one.
	Export *options.Export
	// Hashing is nil for a verb that prints no blkhash.
	Hashing *options.Hashing
	Bitmap  string
	Check   recovery.VerifyOptions
	options.Changes

	// ReadLists turns the files, if any, into the ranges.
	ChangedFile, UsedFile string
	changed, used         *recovery.Ranges
	lists                 []flagList
}
