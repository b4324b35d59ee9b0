package runner

import (
	"iter"
	"math"
	"net"
	"os"
	"path/filepath"
	"regexp"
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
	if words, _ = status.CutFormat(words); len(words) != 1 {
		return ""
	}
	if filepath.IsAbs(words[0]) {
		return resolved(words[0])
	}
	if scheme, _, _ := strings.Cut(words[0], "://"); strings.HasSuffix(scheme, "ssh") && !strings.HasSuffix(words[0], "=null%3A") {
		return words[0] // what else leads to that host, only ssh knows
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

// sameWords reports whether a disk is given as a journal has it.
func sameWords(had, given []string) bool {
	return slices.Equal(had, given) || slices.Equal(status.Remasked(had), given) || address(had) != "" && address(had) == address(given)
}

var starredPath = regexp.MustCompile(`://[^/\s]*/\S*\*\*\*`)

// hidesWhich reports whether the stars in a disk's words may stand for what chooses the disk.
func hidesWhich(words []string) bool {
	return status.Withheld(words) && (strings.Contains(words[1], "?") || starredPath.MatchString(words[1]) || strings.Contains(words[1], " key="))
}

// difference names what a job has otherwise than spec asks for, or returns "".
func difference(job *journal.Job, spec *recovery.Spec) string {
	asked := &spec.Job
	for side, name := range []string{"source", "destination"} {
		had, hadFormat := status.CutFormat(job.Disks[side].Words)
		given, format := status.CutFormat(asked.Disks[side].Words)
		if !sameWords(had, given) {
			return name
		}
		if format != hadFormat {
			return name + " format"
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

// arguments yields what may be paths in a command: each word, and its parts around = and commas.
func arguments(words []string) iter.Seq[string] {
	if status.Withheld(words) {
		words = strings.Fields(words[1])
	}
	return func(yield func(string) bool) {
		for _, word := range words {
			for _, part := range append(strings.FieldsFunc(word, func(r rune) bool { return r == '=' || r == ',' }), word) {
				if part != "" && !yield(part) {
					return
				}
			}
		}
	}
}

// namesLocalFile reports whether an argument of a command is a relative path in any of dirs.
func namesLocalFile(words []string, dirs ...string) bool {
	for part := range arguments(words) {
		for _, dir := range dirs {
			if _, err := os.Lstat(filepath.Join(dir, part)); err == nil && !filepath.IsAbs(part) {
				return true
			}
		}
	}
	return false
}

// writesTo reports whether a job's destination is a disk at a path, or a command that names it.
func writesTo(job *journal.Job, words []string) bool {
	if len(words) != 1 || !filepath.IsAbs(words[0]) {
		return false
	}
	disk, err := os.Stat(words[0])
	if err != nil || disk.Mode()&(os.ModeCharDevice|os.ModeNamedPipe) != 0 {
		return false
	}
	return namesFile(job.Disks[1].Words, job.Dir, disk)
}

// namesFile reports whether a disk is a file, or a command that names it and runs in dir.
func namesFile(words []string, dir string, file os.FileInfo) bool {
	for path := range arguments(words) {
		if !filepath.IsAbs(path) {
			path = filepath.Join(dir, path)
		}
		if named, err := os.Stat(path); err == nil && os.SameFile(file, named) {
			return true
		}
	}
	return false
}

// sameDestination reports whether two jobs write to one disk, as far as their words show.
func sameDestination(a, b *journal.Job) bool {
	ours, _ := status.CutFormat(a.Disks[1].Words)
	theirs, _ := status.CutFormat(b.Disks[1].Words)
	switch {
	case len(ours) > 1 && len(theirs) > 1:
		return (sameWords(theirs, ours) || sameWords(ours, theirs)) && (a.Dir == b.Dir || !namesLocalFile(ours, a.Dir, b.Dir))
	case len(ours) == 0 || len(theirs) == 0 || nbd.IsURI(ours[0]) != nbd.IsURI(theirs[0]):
		return false
	}
	return writesTo(b, ours) || writesTo(a, theirs) || min(destinationSize(a), destinationSize(b)) >= 0 && address(ours) != "" && address(ours) == address(theirs)
}

// sharesDestination reports whether two jobs write to the same bytes.
func sharesDestination(a, b *journal.Job) bool {
	bytes := func(job *journal.Job) journal.Span {
		if start := job.Disks[1].Offset; job.Ranged {
			return journal.Span{Start: start, End: start + job.Length}
		}
		return journal.Span{End: math.MaxInt64}
	}
	return bytes(a).Overlaps(bytes(b)) && sameDestination(a, b)
}
