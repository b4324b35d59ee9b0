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

// The keys of Job.Options that are not flags.
const (
	// servedKey is present in a job that is served.
	servedKey = "serve"
	// rangeKey holds the range as it was asked for.
	rangeKey = "range"
)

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

// Verb is what a process does to its job.
type Verb uint8

// The verbs.
const (
	// Copy finishes the present pass, or serves a job that is served.
	Copy Verb = iota
	Serve
	Sync
	Verify
)

// Work is a verb with its own flags. The pointers lead into the parsed command
// line, where Memory fills in what the job remembers.
type Work struct {
	Verb Verb
	// Then is nil for a verb that cannot end with a verification.
	Then *options.Verification
	// Export is nil for a verb that has no flags for one.
	Export *options.Export
	Bitmap string
	Check  recovery.VerifyOptions
}

func (w *Work) thenVerify() bool { return w.Then != nil && w.Then.Verify && w.Verb != Serve }

// writes reports whether the work may change the destination.
func (w *Work) writes() bool { return w.Verb != Verify || w.Check.Repair }
