package runner

import (
	"fmt"
	"os"
	"slices"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/transport"
)

func isRemote(e transport.Endpoint) bool { return e.Host() != "" }

// remote says how this job reaches other hosts. A far end that a killed process
// has left behind yields to the same job, and to whichever job has its journal's folder now.
func (h *holder) remote() transport.Remote {
	r := h.Flags.Remote.Settings()
	machine, _ := os.ReadFile("/etc/machine-id") // the host's name does without it
	host, _ := os.Hostname()
	r.Job = []string{h.job.ID, fmt.Sprintf("%q", []string{string(machine), host, h.folder.Dir()})}
	if h.jobless && h.real == nil {
		r.Job = r.Job[:1]
	}
	r.Notice = func(line string) { h.Out.Info("%s", line) }
	return r
}

// checkRemote refuses what cannot be done with a disk on another host.
func (h *holder) checkRemote() error {
	if !slices.ContainsFunc(h.ends[:], isRemote) {
		return nil
	}
	if h.Flags.Offload == "always" {
		return exit.Refuse("--offload always needs a regular file of this host on both sides")
	}
	for _, flag := range []string{"ssh", "remote-program"} {
		if h.distrust != nil && h.job.Options[flag] != "" && !h.Memory.Given(flag) {
			return exit.Advise(exit.Refuse("not taking --%s from this journal: %w", flag, h.distrust), "Give that flag anew.")
		}
	}
	return nil
}
