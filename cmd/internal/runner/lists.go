package runner

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/rangelist"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// flagList is a list, and the flag that gave it.
type flagList struct {
	*rangelist.List
	flag string
}

// isInput reports whether a path is - or another name of standard input, such as /dev/stdin.
func isInput(path string) bool {
	named, errNamed := os.Stat(path)
	input, errInput := os.Stdin.Stat()
	return path == "-" || errNamed == nil && errInput == nil && os.SameFile(named, input)
}

// ReadsInput reports whether a list is to come from standard input.
func (w *Work) ReadsInput() bool { return isInput(w.ChangedFile) || isInput(w.UsedFile) }

// SharesInput reports whether a list would use up the standard input that is to be the source.
func (w *Work) SharesInput(source transport.Endpoint) bool {
	return w.ReadsInput() && source.IsStream() && (source.Path() == "" || isInput(source.Path()))
}

// ReadLists reads and checks the whole of each list, before any job or disk is touched.
// They take up temporary space until CloseLists is called.
func (w *Work) ReadLists() error {
	if isInput(w.ChangedFile) && isInput(w.UsedFile) {
		return exit.Refuse("--changed and --used cannot both come from standard input")
	}
	for _, given := range []struct {
		flag, path string
		use        rangelist.Use
		into       **recovery.Ranges
	}{{"--changed", w.ChangedFile, rangelist.Changed, &w.changed}, {"--used", w.UsedFile, rangelist.Used, &w.used}} {
		if given.path == "" {
			continue
		}
		list, err := readList(given.path, given.use)
		if err != nil {
			return exit.Refuse("%s %s: %w", given.flag, text.Quote(given.path), err)
		}
		w.lists, *given.into = append(w.lists, flagList{list, given.flag}), &recovery.Ranges{Each: list.Each, End: list.End, Line: list.EndLine}
	}
	return nil
}

// CloseLists frees what ReadLists has taken, also if that failed.
func (w *Work) CloseLists() {
	for _, list := range w.lists {
		_ = list.Close() // its files have no names
	}
}

// Doubts are warnings about the lists that were read.
func (w *Work) Doubts() (doubts []string) {
	for _, list := range w.lists {
		if list.Unended {
			doubts = append(doubts, fmt.Sprintf("the last line of the %s list has no line break: it is taken as whole, but the list may be cut off", list.flag))
		}
	}
	if w.used != nil && w.used.End == 0 {
		doubts = append(doubts, "the --used list has no ranges, so the whole source counts as zero")
	}
	return doubts
}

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
