package status

import (
	"slices"
	"strings"

	"nbdcpy/cmd/internal/text"
	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// withheld stands first in the Words of a disk whose command has a secret. Such
// words are no endpoint, so the masked command can never be run.
const withheld = "withheld"

// DiskWords returns what a journal may keep of an endpoint.
func DiskWords(e transport.Endpoint) []string {
	if e.HasSecret() {
		words := e.Words()
		address, _ := CutFormat(words)
		bare, _ := e.WithFormat("raw") // which any endpoint can be
		return append([]string{withheld, bare.String()}, words[len(address):]...)
	}
	return e.Words()
}

// Remasked returns a journal's words as DiskWords gives them now. An earlier version
// may have kept what now counts as a secret.
func Remasked(words []string) []string {
	var (
		e   transport.Endpoint
		err error
	)
	if !Withheld(words) {
		if e, err = transport.ParseEndpoint(words); err == nil && e.HasSecret() {
			return DiskWords(e)
		}
		return words
	}
	if len(words) != 2 || !strings.HasPrefix(words[1], "[ ") {
		return words // no earlier version wrote this form
	}
	flag := MoveFlag(transport.Source, words)
	command, err := text.Split(flag[len(flag)-1])
	if err == nil && len(flag) > 2 {
		e, err = transport.ParseEndpointOn(flag[1], command)
	} else if err == nil {
		e, err = transport.ParseEndpoint(command)
	}
	if err != nil {
		return words
	}
	return []string{withheld, e.String()}
}

// Withheld reports whether a disk's words lack a secret.
func Withheld(words []string) bool { return len(words) >= 2 && words[0] == withheld }

// CutFormat splits a disk's words into its address and its format, which is "" for raw.
func CutFormat(words []string) (address []string, format string) {
	if last := len(words) - 1; last > 0 {
		if format, ok := strings.CutPrefix(words[last], "format="); ok {
			return words[:last], format
		}
	}
	return words, ""
}

// MoveFlag returns the flag that names a disk. A secret is left for the user to fill in.
func MoveFlag(side transport.Side, words []string) []string {
	if address, format := CutFormat(words); format != "" {
		return append(MoveFlag(side, address), "--"+side.String()+"-format", format)
	}
	value := words[len(words)-1]
	if url, host, far := strings.Cut(value, " on "); far && Withheld(words) && strings.HasPrefix(url, "http") {
		return []string{"--" + side.String() + "-host", host, "--" + side.String(), url}
	}
	if at := strings.LastIndex(value, " ] on "); Withheld(words) && at >= 0 && !strings.HasSuffix(value, " ]") {
		return []string{"--" + side.String() + "-host", value[at+len(" ] on "):], "--" + side.String(), value[:at+len(" ]")]}
	}
	if words[0] == "[" {
		value = "[ " + text.Join(words[1:len(words)-1]...) + " ]"
	}
	return []string{"--" + side.String(), value}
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
		if moved || Withheld(disk.Words) {
			args = append(args, MoveFlag(transport.Side(side), disk.Words)...)
		}
	}
	if request.Verb == recovery.Resume && state.Course.Obstacle == journal.NoOffload {
		args = append(args, "--offload", "auto")
	}
	return text.Command(args...)
}

// Obstruction says why no command takes a job further until its destination is seen to, or returns "".
func Obstruction(state *journal.State) string {
	const what = "The destination neither replaces nor clears data that it holds."
	switch {
	case state.Course.Obstacle != journal.TakenCluster || state.Finished():
		return ""
	case state.HasClientWrites():
		return what + " Clients have written to it, so it must be mended."
	}
	return what + " If it takes each cluster only once, as a streamOptimized VMDK does, make it anew and use run --restart. If not, mend it before you go on."
}
