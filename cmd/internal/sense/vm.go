package sense

import (
	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// checkNoVM refuses the flags for a VM, on a job that has none.
func (c *Command) checkNoVM() error {
	for _, flag := range []string{"final", "max-downtime", "scratch"} {
		if c.Memory.Typed(flag) {
			return exit.Refuse("--%s is for a source that is a VM, such as qmp://SOCKET", flag)
		}
	}
	return nil
}

// notForGroups has the flags that a VM's job does not take, and why.
var notForGroups = []struct {
	why   string
	flags []string
}{
	{"its disks are copied whole", []string{"source-offset", "destination-offset", "length", "shard", "used"}},
	{"nbdcpy keeps track of its changes", []string{"bitmap", "changed", "allow-changes"}},
	{"its disks are read as the guest sees them", []string{"source-format"}},
	{"to follow a disk that has moved, sync --restart SRC DST makes a new job that keeps what is right", []string{"source", "destination"}},
	{"run verify afterwards", []string{"verify"}},
	{"the instant that was copied is gone; verify checks against the checksums, and sync mends what it finds", []string{"compare", "repair"}},
	{"a scratch file that is full reads as a bad disk does", []string{"fill-bad"}},
	{"it cannot be served", []string{"listen", "listen-owner", "read-only", "no-background", "insecure", "keep-damaged"}},
	{"it is for a single disk", []string{"dry-run", "blkhash", "blkhash-file", "destination-is-zero"}},
}

// CheckGroup refuses the flags that have no meaning for a VM. job is nil unless the command names the disks.
func CheckGroup(memory options.Memory, flags *options.Process, job *options.NewJob) error {
	for _, row := range notForGroups {
		for _, flag := range row.flags {
			if memory.Given(flag) {
				return exit.Refuse("--%s does not work with a VM: %s", flag, row.why)
			}
		}
	}
	switch {
	case flags.Offload == "always":
		return exit.Refuse("--offload always needs a regular file on both sides")
	case job != nil && job.ImageOptions != "" && job.Destination.Address().Spelling().Format == "":
		return exit.Refuse("-o needs -O with the format of an image: a raw destination has no options")
	}
	return nil
}

// CheckGroupRequest refuses the flags that would be ignored. found is the group as it was, and nil for a new one.
func CheckGroupRequest(memory options.Memory, r *recovery.GroupRequest, found *journal.Group) error {
	for _, flag := range []string{options.ImageOptionsKey, options.ModeKey} {
		if found != nil && found.Options[flag] != r.Options[flag] {
			return exit.Refuse("--%s is for a new job: one that exists keeps what it began with", flag)
		}
	}
	if goesOn := found != nil && r.Verb != recovery.Sync && found.Move.Asked; memory.Typed("max-downtime") && !r.Final && !goesOn {
		return exit.Refuse("--max-downtime needs --final")
	}
	if memory.Typed("final") && !r.Final && found != nil && r.Verb != recovery.Sync {
		return exit.Refuse("--final=false takes nothing back: a sync without --final does")
	}
	return nil
}

// WarnOfGroup warns of flags that may not be what was meant, or that have nothing to apply to.
func WarnOfGroup(memory options.Memory, flags *options.Process, group *journal.Group, warn func(format string, args ...any)) {
	if doubt := flags.BWLimit.Doubt; doubt != "" && memory.Given("bwlimit") {
		warn("%s", doubt)
	}
	var ends []transport.Endpoint
	for _, disk := range []journal.Disk{group.Disks[transport.Source], group.Members[0].Destination} {
		end, _ := transport.Address(disk.Words).Endpoint() // the work refuses one that is unusable
		ends = append(ends, end)
	}
	for _, warning := range memory.NeedlessForHosts(ends...) {
		warn("%s", warning)
	}
}
