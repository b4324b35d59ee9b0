package rangelist

import (
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"nbdcpy/cmd/internal/text"
	"nbdcpy/cmd/internal/units"
	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// Files are the lists that a command line names. Those of one use count together.
type Files struct {
	// Changed and Used have the paths, of which one may be standard input.
	Changed, Used []string
	lists         []*List
}

var flags = [...]string{Changed: "--changed", Used: "--used"}

// isInput reports whether a path is - or another name of standard input, such as /dev/stdin.
func isInput(path string) bool {
	named, errNamed := os.Stat(path)
	input, errInput := os.Stdin.Stat()
	return path == "-" || errNamed == nil && errInput == nil && os.SameFile(named, input)
}

func (f *Files) inputs() int {
	return len(slices.DeleteFunc(slices.Concat(f.Changed, f.Used), func(path string) bool { return !isInput(path) }))
}

// Given reports whether there is any list.
func (f *Files) Given() bool { return len(f.Changed)+len(f.Used) > 0 }

// ReadsInput reports whether a list is to come from standard input.
func (f *Files) ReadsInput() bool { return f.inputs() > 0 }

// SharesInput reports whether a list would use up the standard input that is to be the source.
func (f *Files) SharesInput(source transport.Endpoint) bool {
	return f.ReadsInput() && source.IsStream() && (source.Path() == "" || isInput(source.Path()))
}

// Read reads and checks the whole of each list. They take up temporary space until Close.
func (f *Files) Read() error {
	if f.inputs() > 1 {
		return fmt.Errorf("two lists of %s or %s cannot both come from standard input", flags[Changed], flags[Used])
	}
	for use, paths := range [...][]string{Changed: f.Changed, Used: f.Used} {
		for _, path := range paths {
			list, err := readFile(path, Use(use))
			if err != nil {
				return fmt.Errorf("%s %s: %w", flags[use], text.Quote(path), err)
			}
			f.lists = append(f.lists, list)
		}
	}
	return nil
}

// Close frees what Read has taken, also if that failed.
func (f *Files) Close() {
	for _, list := range f.lists {
		_ = list.Close() // its files have no names
	}
}

// Ranges returns the lists of one use, or nil.
func (f *Files) Ranges(use Use) (all *recovery.Ranges) {
	for _, l := range f.lists {
		if l.use == use {
			scope := journal.Scope{Bytes: journal.Span{Start: l.MapStart, End: l.MapEnd}, OfFileSystem: l.OfFileSystem}
			all = &recovery.Ranges{Each: l.Each, End: l.End, Line: l.EndLine, Scope: scope, More: all}
		}
	}
	return all
}

// Kinds says what each list was taken for.
func (f *Files) Kinds() (lines []string) {
	for _, list := range f.lists {
		lines = append(lines, fmt.Sprintf("the %s list (%s) has %s", flags[list.use], list.Kind, units.Count(list.Ranges, "range")))
	}
	return lines
}

// Doubts are warnings about the lists that were read.
func (f *Files) Doubts() (doubts []string) {
	for _, list := range f.lists {
		if list.Unended {
			doubts = append(doubts, fmt.Sprintf("the last line of the %s list has no line break: it is taken as whole, but the list may be cut off", flags[list.use]))
		}
		if list.Kind == kindThin && list.use == Changed {
			doubts = append(doubts, "thin_delta 1.0.0 to 1.0.5 can print changed blocks as <same>: "+
				"if thin_delta --version shows one of those, follow this pass with a sync without --changed")
		}
	}
	if len(f.Used) > 0 && !slices.ContainsFunc(f.lists, func(l *List) bool { return l.use == Used && l.End > 0 }) {
		doubts = append(doubts, "the --used list has no ranges, so the whole source counts as zero")
	}
	return slices.Compact(doubts)
}

func readFile(path string, use Use) (_ *List, err error) {
	file := os.Stdin
	if path != "-" {
		if file, err = os.Open(path); err != nil {
			return nil, err
		}
		defer func() { _ = file.Close() }()
	}
	// /tmp is often in memory.
	scratch := "/var/tmp"
	if os.Getenv("TMPDIR") != "" || unix.Access(scratch, unix.W_OK) != nil {
		scratch = os.TempDir()
	}
	return Read(file, use, scratch)
}
