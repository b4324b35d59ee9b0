package runner

import (
	"slices"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// checkNeedless deals with flags that can have no effect. It refuses those that would
// let exit 0 be taken for more than it means, and warns of the rest, which a script may
// pass to every command.
func (h *holder) checkNeedless() error {
	flags, d, typed := h.Flags, &h.decision, h.Memory.Typed
	if given := h.given[transport.Source].Words; typed("source") {
		moved := !sameWords(h.found.Job.Disks[transport.Source].Words, given)
		switch unread := !d.Uses[transport.Source]; {
		case unread && h.work.Verb == recovery.Verify && moved:
			return exit.Advise(exit.Refuse("verify would not look at --source: it checks against the journal's checksums"),
				"Add --compare to check against that disk, or leave out --source.")
		case unread && h.work.Verb == recovery.Verify:
			h.Out.Warn("--source is not read: verify checks against the journal's checksums, unless it is given --compare")
		case moved && (unread || d.Idle()):
			h.Out.Warn("--source is neither read nor remembered, because all is copied: give it to sync, or to verify --compare")
		}
	}
	if flags.Offload == "always" && (h.found == nil || typed("offload") || typed("allocated")) {
		switch {
		case flags.Allocated && h.found == nil:
			return exit.Refuse("--offload always and --allocated exclude each other: a filesystem's copy keeps holes, and may share its space")
		case flags.Allocated:
			h.Out.Warn("--offload always has no effect with --allocated")
		case d.Intent.Kind == journal.Served, h.laterPass():
			h.Out.Warn("--offload always has no effect: the filesystem copies only in the first pass of a job that is not served")
		}
	}
	if typed("destination-is-zero") && flags.DestinationIsZero && (flags.Allocated || h.laterPass()) {
		h.Out.Warn("--destination-is-zero has no effect after the first pass, or with --allocated")
	}
	if flags.Synchronous && (typed("connections") && flags.Connections > 1 || typed("requests") && flags.Requests > 1) {
		h.Out.Warn("--connections and --requests have no effect with --synchronous")
	}
	if d.Uses == [2]bool{true, true} && !slices.ContainsFunc(h.ends[:], isRemote) {
		for _, flag := range []string{"ssh", "remote-program", "remote-install", "direct", "compress"} {
			if typed(flag) {
				h.Out.Warn("--%s has no effect: neither disk is reached through ssh", flag)
			}
		}
	}
	return nil
}

func (h *holder) laterPass() bool { return h.job.Pass > 1 || h.decision.Intent.Sync.Asked }
