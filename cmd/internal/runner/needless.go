package runner

import (
	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// comparesAfterAll reports whether verify is given another source than the job's, and
// would not read it. Exit 0 would be taken to speak of that disk, so it is compared.
func (h *holder) comparesAfterAll() bool {
	given := h.given[transport.Source].Words
	if h.work.Verb != recovery.Verify || given == nil || h.decision.Uses[transport.Source] || sameWords(h.found.Job.Disks[transport.Source].Words, given) {
		return false
	}
	h.Out.Warn("--source names another disk than the job's, so verify reads it, as with --compare")
	return true
}

// checkNeedless warns of flags that can have no effect, which a script may pass to every command.
func (h *holder) checkNeedless() {
	flags, d, typed := h.Flags, &h.decision, h.Memory.Typed
	if given := h.given[transport.Source].Words; typed("source") {
		moved := !sameWords(h.found.Job.Disks[transport.Source].Words, given)
		switch unread := !d.Uses[transport.Source]; {
		case unread && h.work.Verb == recovery.Verify:
			h.Out.Warn("--source is not read: verify checks against the journal's checksums, unless it is given --compare")
		case moved && (unread || d.Idle()):
			h.Out.Warn("--source is neither read nor remembered, because all is copied: give it to sync, or to verify --compare")
		}
	}
	if typed("blkhash-file") && d.Intent.Hash.Algorithm == "" {
		h.Out.Warn("--blkhash-file has no effect with --blkhash=false")
	}
	if h.found == nil && !d.Writes {
		for _, flag := range []string{"allocated", "destination-is-zero", "offload", "sparse", "checkpoint", "journal-sync"} {
			if typed(flag) {
				h.Out.Warn("--%s has no effect: verify SRC DST writes nothing", flag)
			}
		}
	} else {
		h.checkNeedlessForWriting()
	}
	if flags.Synchronous && (typed("connections") && flags.Connections > 1 || typed("requests") && flags.Requests > 1) {
		h.Out.Warn("--connections and --requests have no effect with --synchronous")
	}
	if d.Uses == [2]bool{true, true} {
		for _, warning := range h.Memory.NeedlessForHosts(h.ends[:]...) {
			h.Out.Warn("%s", warning)
		}
	}
}

func (h *holder) checkNeedlessForWriting() {
	flags, d, typed := h.Flags, &h.decision, h.Memory.Typed
	if flags.Offload == "always" && (h.found == nil || typed("offload") || typed("allocated")) {
		switch {
		case flags.Allocated:
			h.Out.Warn("--offload always has no effect with --allocated: a filesystem's copy would keep holes")
		case d.Intent.Lists.Used.ID != 0:
			h.Out.Warn("--offload always has no effect with --used")
		case d.Intent.Kind == journal.Served, h.laterPass():
			h.Out.Warn("--offload always has no effect: the filesystem copies only in the first pass of a job that is not served")
		}
	}
	if typed("destination-is-zero") && flags.DestinationIsZero && (flags.Allocated || h.laterPass()) {
		h.Out.Warn("--destination-is-zero has no effect after the first pass, or with --allocated")
	}
}

func (h *holder) laterPass() bool {
	return h.job.Pass > 1 || h.decision.Intent.Sync.Asked || h.decision.Intent.Adopts
}
