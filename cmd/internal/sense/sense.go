// Package sense refuses the flags that have no meaning for a job, and warns of those that have
// no effect on it. Whether the job is safe is for package recovery to say.
package sense

import (
	"cmp"
	"slices"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// Command is a command line, and the pass that it has come to.
type Command struct {
	Flags  *options.Process
	Memory options.Memory
	Work   *options.Work
	Pass   *recovery.Pass
	// Found is the job as it was, and nil for a new one. Distrust is recovery.Job's.
	Found    *journal.State
	Distrust error
	Warn     func(format string, args ...any)
}

// CheckNew refuses what is wrong with a new job's flags whatever its disks hold.
func CheckNew(job *options.NewJob) error {
	switch {
	case isTerminal(job.Destination.Endpoint):
		return exit.Refuse("the destination is a terminal: redirect standard output, or name a file")
	case job.Resume && (job.Source.IsStream() || job.Destination.IsStream()):
		return exit.Refuse("a copy through a pipe cannot be resumed: leave out --resume")
	}
	return nil
}

// Check refuses, or else warns.
func (c *Command) Check() error {
	d, destination := &c.Pass.Decision, c.Pass.Ends[transport.Destination]
	serves := c.Work.Serves(d)
	switch {
	case c.Found == nil && d.Intent.Adopts && c.Flags.DestinationIsZero:
		return exit.Refuse("sync SRC DST looks at what the destination holds: leave out --destination-is-zero, or use run")
	case serves && c.Memory.Given("verify"):
		return exit.Refuse("a job that is served cannot end with --verify: stop it, then run verify")
	case d.Intent.ThenVerify && (destination.IsStream() || destination.IsNull()):
		return exit.Refuse("--verify needs a destination that can be read back")
	}
	for _, flag := range []string{"listen", "listen-owner", "read-only", "no-background", "insecure", "keep-damaged"} {
		if !serves && c.Memory.Given(flag) {
			return exit.Refuse("--%s is for a job that was started by serve", flag)
		}
	}
	if err := cmp.Or(c.checkNoVM(), c.checkRemote(), c.checkHash(), c.checkImageOptions(), c.checkMode()); err != nil {
		return err
	}
	c.checkNeedless()
	c.checkSharing()
	return nil
}

// checkImageOptions refuses a -o that would be ignored.
func (c *Command) checkImageOptions() error {
	const key = options.ImageOptionsKey
	switch d := &c.Pass.Decision; {
	case !c.Memory.Typed(key):
	case c.Found != nil && c.Found.Job.Options[key] != d.Job.Options[key]:
		return exit.Refuse("-o is for a new job: one that exists keeps the options that it began with")
	case c.Found == nil && !d.Writes:
		return exit.Refuse("verify SRC DST creates no image: leave out -o")
	case c.Pass.Ends[transport.Destination].Address().Spelling().Format == "":
		return exit.Refuse("-o needs -O with the format of an image: a raw destination has no options")
	}
	return nil
}

// checkRemote refuses what cannot be done with a disk on another host.
func (c *Command) checkRemote() error {
	if !slices.ContainsFunc(c.Pass.Ends[:], func(e transport.Endpoint) bool { return e.Host() != "" }) {
		return nil
	}
	if c.Flags.Offload == "always" {
		return exit.Refuse("--offload always needs a regular file of this host on both sides")
	}
	for _, flag := range []string{"ssh", "remote-program", "remote-sudo"} {
		if c.Distrust != nil && c.Pass.Decision.Job.Options[flag] != "" && !c.Memory.Given(flag) {
			return exit.Advise(exit.Refuse("not taking --%s from this journal: %w", flag, c.Distrust), "Give that flag anew.")
		}
	}
	return nil
}
