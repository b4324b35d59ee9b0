package transport

import (
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"nbdcpy/transport/internal/export"
	"nbdcpy/transport/internal/osfile"
)

// What an address tells without being opened. Info.Identity is surer, but only for a disk that can be reached.

// place gives the usual spellings of one export or file the same text. It is empty
// for anything else, of which two that look alike may well be two disks.
func (e Endpoint) place() string {
	switch {
	case e.form == formPath && !e.IsStream() && !e.IsNull():
		return osfile.Resolved(e.Path())
	case e.form == formURI:
		return export.Address(e.uri)
	case e.form == formTunnel, e.form == formFar && e.inner[0] != "null:":
		return e.words[0] // what else leads to that host, only ssh knows
	}
	return ""
}

// SamePlace reports whether two addresses surely lead to one disk that can be written and read back.
func (a Address) SamePlace(b Address) bool {
	place := a.masked().place()
	return place != "" && !a.Withheld() && place == b.masked().place()
}

// MayShare reports whether two destinations, whose commands run in these folders, seem to lie in one file or export.
func (a Address) MayShare(dir string, b Address, otherDir string) bool {
	ours, theirs := a.masked(), b.masked()
	names := func(command Address, dir string, e Endpoint) bool {
		file, err := os.Stat(e.Path())
		return err == nil && e.place() != "" && command.Names(file, dir)
	}
	if ours.IsCommand() && theirs.IsCommand() {
		for path := range a.paths() {
			// Programs and settings are named too.
			file, err := os.Stat(within(dir, path))
			if err == nil && (file.Mode().Type() == fs.ModeDevice || file.Mode()&(fs.ModeType|0o111) == 0 && file.Size() >= leastDiskBytes) && b.Names(file, otherDir) {
				return true
			}
		}
		return a.SpeltAs(b) && !a.DiffersBetween(dir, otherDir)
	}
	return names(a, dir, theirs) || names(b, otherDir, ours) || a.SamePlace(b)
}

// Names reports whether the address is a file of this host, or a command that names it and runs in dir.
func (a Address) Names(file os.FileInfo, dir string) bool {
	for path := range a.paths() {
		if named, err := os.Stat(within(dir, path)); err == nil && os.SameFile(file, named) {
			return true
		}
	}
	return false
}

const leastDiskBytes = 64 << 10

func within(dir, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(dir, path)
}

// Mentions reports whether a path, which need not exist, is among the address's words.
func (a Address) Mentions(path string) bool { return slices.Contains(slices.Collect(a.paths()), path) }

// DiffersBetween reports whether the address is a command that may open other files in one folder than in another.
func (a Address) DiffersBetween(dir, otherDir string) bool {
	for path := range a.paths() {
		for _, folder := range []string{dir, otherDir} {
			if _, err := os.Lstat(filepath.Join(folder, path)); dir != otherDir && err == nil && !filepath.IsAbs(path) {
				return true
			}
		}
	}
	return false
}

// paths yields what may be paths of this host: each word of a command, and its parts around = and commas.
func (a Address) paths() iter.Seq[string] {
	return func(yield func(string) bool) {
		e := a.masked()
		if !e.IsCommand() {
			_ = e.Path() != "" && yield(e.Path())
			return
		}
		for _, word := range e.words {
			for _, part := range append(strings.FieldsFunc(word, func(r rune) bool { return r == '=' || r == ',' }), word) {
				if part != "" && !yield(part) {
					return
				}
			}
		}
	}
}
