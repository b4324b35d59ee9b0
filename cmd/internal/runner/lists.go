package runner

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/rangelist"
	"nbdcpy/recovery"
)

// ReadsInput reports whether a list is to come from standard input.
func (w *Work) ReadsInput() bool { return w.ChangedFile == "-" || w.UsedFile == "-" }

// ReadLists reads and checks the whole of each list, before any job or disk is touched.
// They take up temporary space until release is called.
func (w *Work) ReadLists() (release func(), err error) {
	var lists []*rangelist.List
	release = func() {
		for _, list := range lists {
			_ = list.Close() // its files have no names
		}
	}
	if w.ChangedFile == "-" && w.UsedFile == "-" {
		return release, exit.Refuse("--changed and --used cannot both come from standard input")
	}
	for _, given := range []struct {
		flag, path string
		use        rangelist.Use
		into       **recovery.Ranges
	}{{"changed", w.ChangedFile, rangelist.Changed, &w.changed}, {"used", w.UsedFile, rangelist.Used, &w.used}} {
		if given.path == "" {
			continue
		}
		list, err := readList(given.path, given.use)
		if err != nil {
			return release, exit.Refuse("--%s %s: %w", given.flag, given.path, err)
		}
		if list.Unended {
			w.doubts = append(w.doubts, fmt.Sprintf("the last line of the --%s list has no line break: it is taken as whole, but the list may be cut off", given.flag))
		}
		lists, *given.into = append(lists, list), &recovery.Ranges{Each: list.Each, End: list.End, Line: list.EndLine}
	}
	return release, nil
}

// Doubts are warnings about the lists that were read.
func (w *Work) Doubts() []string { return w.doubts }

func readList(path string, use rangelist.Use) (_ *rangelist.List, err error) {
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
	return rangelist.Read(file, use, scratch)
}
