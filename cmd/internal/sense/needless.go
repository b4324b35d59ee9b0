package sense

import (
	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// checkNeedless warns of flags that can have no effect, which a script may pass to every command.
func (c *Command) checkNeedless() {
	flags, d, typed := c.Flags, &c.Pass.Decision, c.Memory.Typed
	if typed("source") {
		moved := !c.Pass.Ends[transport.Source].Address().SpeltAs(c.Found.Job.Disks[transport.Source].Words)
		switch unread := !d.Uses[transport.Source]; {
		case unread && c.Work.Verb == recovery.Verify:
			c.Warn("--source is not read: verify checks against the journal's checksums, unless it is given --compare")
		case moved && (unread || d.Idle()):
			c.Warn("--source is neither read nor remembered, because all is copied: give it to sync, or to verify --compare")
		}
	}
	if typed("blkhash-file") && d.Intent.Hash.Algorithm == "" {
		c.Warn("--blkhash-file has no effect with --blkhash=false")
	}
	if c.Found == nil && !d.Writes {
		for _, flag := range []string{"allocated", "destination-is-zero", "offload", "sparse", "checkpoint", "journal-sync"} {
			if typed(flag) {
				c.Warn("--%s has no effect: verify SRC DST writes nothing", flag)
			}
		}
	} else {
		c.checkNeedlessForWriting()
	}
	if flags.Synchronous && (typed("connections") && flags.Connections > 1 || typed("requests") && flags.Requests > 1) {
		c.Warn("--connections and --requests have no effect with --synchronous")
	}
	if d.Uses == [2]bool{true, true} {
		for _, warning := range c.Memory.NeedlessForHosts(c.Pass.Ends[:]...) {
			c.Warn("%s", warning)
		}
	}
}

func (c *Command) checkNeedlessForWriting() {
	flags, d, typed := c.Flags, &c.Pass.Decision, c.Memory.Typed
	if flags.Offload == "always" && (c.Found == nil || typed("offload") || typed("allocated")) {
		switch {
		case flags.Allocated:
			c.Warn("--offload always has no effect with --allocated: a filesystem's copy would keep holes")
		case d.Intent.Lists.Used.ID != 0:
			c.Warn("--offload always has no effect with --used")
		case d.Intent.Kind == journal.Served, c.laterPass():
			c.Warn("--offload always has no effect: the filesystem copies only in the first pass of a job that is not served")
		}
	}
	if typed("destination-is-zero") && flags.DestinationIsZero && (flags.Allocated || c.laterPass()) {
		c.Warn("--destination-is-zero has no effect after the first pass, or with --allocated")
	}
}

func (c *Command) laterPass() bool {
	return c.Pass.Decision.Job.Pass > 1 || c.Pass.Decision.Intent.Sync.Asked || c.Pass.Decision.Intent.Adopts
}
