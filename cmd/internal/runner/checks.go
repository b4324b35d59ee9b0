package runner

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/journal"
	"nbdcpy/nbd"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

func (h *holder) piped() bool { return slices.ContainsFunc(h.ends[:], transport.Endpoint.IsStream) }

// checkNew refuses what is wrong with a new job's disks whatever they hold.
func (h *holder) checkNew(spec *recovery.Spec, resume bool) error {
	source, destination := spec.Job.Disks[transport.Source], spec.Job.Disks[transport.Destination]
	switch {
	case isTerminal(h.ends[transport.Destination]):
		return exit.Refuse("the destination is a terminal: redirect standard output, or name a file")
	case resume && h.piped():
		return exit.Refuse("a copy through a pipe cannot be resumed: leave out --resume")
	case spec.Shards > 0:
		return nil
	case spec.Length >= 0:
		return h.refuseOverlap(&spec.Job, spec.Length)
	case source.Offset <= destination.Offset:
		// The range runs to the source's end, and so over the start of the destination's.
		return h.refuseOverlap(&spec.Job, destination.Offset-source.Offset+1)
	}
	return nil
}

// checkWork refuses flags that the job's nature leaves no meaning.
func (h *holder) checkWork() error {
	destination := h.ends[transport.Destination]
	serves := h.decision.Serves() || h.rehearsesServing()
	if fate := h.needsAnyOffset(serves); fate != "" && (h.piped() || destination.IsNull()) {
		return exit.Refuse("a pipe or null: cannot be %s: both disks must be readable at any offset", fate)
	}
	switch {
	case h.found == nil && h.decision.Intent.Adopts && h.Flags.DestinationIsZero:
		return exit.Refuse("sync SRC DST looks at what the destination holds: leave out --destination-is-zero, or use run")
	case serves && h.Memory.Given("verify"):
		return exit.Refuse("a job that is served cannot end with --verify: stop it, then run verify")
	case h.decision.Intent.ThenVerify && (destination.IsStream() || destination.IsNull()):
		return exit.Refuse("--verify needs a destination that can be read back")
	}
	for _, flag := range []string{"listen", "read-only", "no-background", "insecure", "keep-damaged"} {
		if !serves && h.Memory.Given(flag) {
			return exit.Refuse("--%s is for a job that was started by serve", flag)
		}
	}
	if err := cmp.Or(h.checkRemote(), h.checkHash()); err != nil {
		return err
	}
	h.checkNeedless()
	return nil
}

// needsAnyOffset says what is to be done with the disks, if that cannot be done with a pipe.
// The session would find out too, but only once a named pipe has someone at its other end.
func (h *holder) needsAnyOffset(serves bool) string {
	switch {
	case serves:
		return "served"
	case h.found != nil:
	case h.decision.Intent.Adopts:
		return "synced"
	case !h.decision.Writes:
		return "compared"
	}
	return ""
}

// refuseOverlap refuses a job that would write over what it has yet to read.
func (h *holder) refuseOverlap(job *journal.Job, length int64) error {
	source, destination := job.Disks[transport.Source], job.Disks[transport.Destination]
	distance := max(source.Offset, destination.Offset) - min(source.Offset, destination.Offset)
	if at := address(source.Words); at != "" && at == address(destination.Words) && distance < length && !h.piped() {
		return exit.Refuse("the source and the destination are the same disk, %s: it cannot be copied onto itself", source.Name)
	}
	return nil
}

// lockDestination takes a range of an export. The transport locks files and devices itself.
func (h *holder) lockDestination(offset, length int64) error {
	words := h.ends[transport.Destination].Words()
	if len(words) != 1 || !nbd.IsURI(words[0]) && !strings.Contains(words[0], "/?endpoint=nbd") {
		return nil
	}
	if h.lock == nil {
		h.lock = h.List.Lock(address(words))
	}
	err := h.lock.Take(offset, length)
	if errors.Is(err, transport.ErrBusy) {
		return exit.Advise(fmt.Errorf("the destination %s is %w", h.ends[transport.Destination], err),
			"Wait for that job or stop it; status --all shows it.")
	}
	if err != nil {
		h.warnOfList(err)
	}
	return nil
}

// IsDescriptor reports whether a destination is what this process has open as fd.
func IsDescriptor(destination transport.Endpoint, fd int) bool {
	var named, open unix.Stat_t
	return !destination.IsNull() && stat(destination, &named) && unix.Fstat(fd, &open) == nil && named.Dev == open.Dev && named.Ino == open.Ino
}

func stat(destination transport.Endpoint, into *unix.Stat_t) bool {
	if slices.Equal(destination.Words(), []string{"-"}) {
		return unix.Fstat(int(os.Stdout.Fd()), into) == nil
	}
	return unix.Stat(destination.Path(), into) == nil
}

// isTerminal goes by Linux's device numbers, because merely opening a device can act on it.
func isTerminal(destination transport.Endpoint) bool {
	var st unix.Stat_t
	if !stat(destination, &st) || st.Mode&unix.S_IFMT != unix.S_IFCHR {
		return false
	}
	const ttyMajor, consoleMajor, firstPtyMajor, lastPtyMajor = 4, 5, 136, 143
	major := unix.Major(st.Rdev)
	return major == ttyMajor || major == consoleMajor || firstPtyMajor <= major && major <= lastPtyMajor
}
