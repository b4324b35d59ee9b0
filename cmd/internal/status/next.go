package status

import (
	"slices"
	"strings"

	"nbdcpy/cmd/internal/text"
	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// withheld stands first in the Words of a disk whose command has a secret. Such
// words are no endpoint, so the masked command can never be run.
const withheld = "withheld"

// DiskWords returns what a journal may keep of an endpoint.
func DiskWords(e transport.Endpoint) []string {
	if e.HasSecret() {
		return []string{withheld, e.String()}
	}
	return e.Words()
}

// Withheld reports whether a disk's words lack a secret.
func Withheld(words []string) bool { return len(words) == 2 && words[0] == withheld }

// MoveFlag returns the flag that names a disk. A secret is left for the user to fill in.
func MoveFlag(side transport.Side, words []string) []string {
	value := words[len(words)-1]
	if words[0] == "[" {
		value = "[ " + text.Quote(words[1:len(words)-1]...) + " ]"
	}
	return []string{"--" + side.String(), value}
}

// verifyAgain returns the verb and flags that go on with an unfinished
// verification. One of another kind would start from the beginning.
func verifyAgain(state *journal.State) []string {
	args := []string{"verify"}
	if strings.HasPrefix(state.Summary.Verifying, scheduler.Compare.String()) {
		args = append(args, "--compare")
	}
	if strings.HasSuffix(state.Summary.Verifying, "--no-extents") {
		args = append(args, "--no-extents")
	}
	return args
}

// NextCommand returns the command that takes a resting job further, or "".
func NextCommand(dir string, state *journal.State) string {
	var args []string
	switch {
	case !state.Complete() && state.Job.Piped:
		return ""
	case !state.Complete():
		args = []string{"resume"}
	case len(state.DamagedRanges()) > 0:
		args = []string{"verify", "--repair"}
	case state.Summary.Verifying != "":
		args = verifyAgain(state)
	default:
		return ""
	}
	args = append(args, "--journal", dir)
	for side, disk := range state.Job.Disks {
		if Withheld(disk.Words) {
			args = slices.Concat(args, MoveFlag(transport.Side(side), disk.Words))
		}
	}
	return text.Command(args...)
}
