package runner

import (
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"nbdcpy/cmd/internal/status"
	"nbdcpy/journal"
	"nbdcpy/nbd"
	"nbdcpy/recovery"
)

// address gives the usual spellings of one export or file the same text. It is
// empty for anything else, of which two that look alike may well be two disks.
func address(words []string) string {
	if len(words) != 1 {
		return ""
	}
	if filepath.IsAbs(words[0]) {
		return resolved(words[0])
	}
	uri, err := nbd.ParseURI(words[0])
	if err != nil {
		return ""
	}
	same := nbd.URI{Host: strings.TrimSuffix(strings.ToLower(uri.Host), "."), Port: uri.Port, Export: uri.Export, Socket: resolved(uri.Socket)}
	if same.Host == "localhost" {
		same.Host = "127.0.0.1"
	} else if ip := net.ParseIP(same.Host); ip != nil {
		same.Host = ip.String()
	}
	return same.String()
}

func resolved(path string) string {
	if target, err := filepath.EvalSymlinks(path); err == nil && filepath.IsAbs(path) {
		return target
	}
	return path
}

// difference names what a job has otherwise than spec asks for, or returns "".
func difference(job *journal.Job, spec *recovery.Spec) string {
	asked := &spec.Job
	for side, name := range []string{"source", "destination"} {
		had, given := job.Disks[side].Words, asked.Disks[side].Words
		if !slices.Equal(had, given) && (address(had) == "" || address(had) != address(given)) {
			return name
		}
		if len(given) > 1 && job.Dir != asked.Dir && namesLocalFile(given, job.Dir, asked.Dir) {
			return name + ", because its command runs in another folder"
		}
	}
	source := job.Disks[0]
	length := spec.Length
	if length < 0 {
		length = source.Size - source.Offset
	}
	sameBytes := spec.Shards == 0 && length == job.Length && source.Offset == asked.Disks[0].Offset && job.Disks[1].Offset == asked.Disks[1].Offset
	if sameBytes || job.Options[rangeKey] == asked.Options[rangeKey] {
		return ""
	}
	return "range"
}

// namesLocalFile reports whether an argument of a command is a relative path in any of dirs.
func namesLocalFile(words []string, dirs ...string) bool {
	if status.Withheld(words) {
		words = strings.Fields(words[1])
	}
	for _, word := range words {
		for _, part := range append(strings.FieldsFunc(word, func(r rune) bool { return r == '=' || r == ',' }), word) {
			for _, dir := range dirs {
				if _, err := os.Lstat(filepath.Join(dir, part)); err == nil && part != "" && !filepath.IsAbs(part) {
					return true
				}
			}
		}
	}
	return false
}
