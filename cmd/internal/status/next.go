package status

import (
	"slices"
	"strings"

	"nbdcpy/cmd/internal/text"
	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// MoveFlag returns the flags that name a disk. A secret is left for the user to fill in.
func MoveFlag(side transport.Side, address transport.Address) (args []string) {
	s, flag := address.Spelling(), "--"+side.String()
	if s.Host != "" {
		args = []string{flag + "-host", s.Host}
	}
	value := strings.Join(s.Words, " ")
	if n := len(s.Words); n > 1 {
		value = "[ " + text.Join(s.Words[1:n-1]...) + " ]"
	}
	if args = append(args, flag, value); s.Format != "" {
		args = append(args, flag+"-format", s.Format)
	}
	return args
}

var verbs = map[recovery.Verb]string{recovery.Resume: "resume", recovery.Sync: "sync", recovery.Verify: "verify"}

// NextCommand returns the command that takes a resting job further, or "".
func NextCommand(dir string, state *journal.State, overtaken string) string {
	if next, ok := recovery.Next(state, overtaken); ok {
		return Command(dir, state, next)
	}
	return ""
}

// Command spells out a request, with each address that the job would not find by itself.
// It returns "" for a resume that must fail as the last attempt did.
func Command(dir string, state *journal.State, request recovery.Request) string {
	args := []string{verbs[request.Verb]}
	if request.Verb == recovery.Resume && Obstruction(state) != "" {
		return ""
	}
	if request.Check.Repair {
		args = append(args, "--repair")
	}
	args = append(args, "--journal", dir)
	given := request.Disks
	request.Disks = [2]journal.Disk{}
	decision, _ := recovery.Decide(state, request) // even a refusal has the job's disks
	for side, disk := range decision.Job.Disks {
		moved := given[side].Words != nil && !slices.Equal(given[side].Words, disk.Words)
		if moved {
			disk = given[side]
		}
		if moved || transport.Address(disk.Words).Withheld() {
			args = append(args, MoveFlag(transport.Side(side), disk.Words)...)
		}
	}
	if request.Verb == recovery.Resume && state.Course.Obstacle == journal.NoOffload {
		args = append(args, "--offload", "auto")
	}
	return text.Command(args...)
}

// Unworkable is the Obstruction that follows a recovery.ErrUnworkable.
const Unworkable = "With the same bytes and helper, trying again would fail in the same way. Mend or replace the disk, or its helper, first."

// Obstruction says why no command takes a job further until a disk is seen to, or returns "".
func Obstruction(state *journal.State) string {
	const what = "The destination neither replaces nor clears data that it holds."
	switch {
	case state.Course.Obstacle == journal.Unworkable && (!state.Finished() || state.Course.Check.Asked):
		return Unworkable
	case state.Course.Obstacle != journal.TakenCluster || state.Finished():
		return ""
	case state.HasClientWrites():
		return what + " Clients have written to it, so it must be mended."
	}
	return what + " If it takes each cluster only once, as a streamOptimized VMDK does, make it anew and use run --restart. If not, mend it before you go on."
}
