package query

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"nbdcpy/cmd/internal/control"
	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/journal"
)

// Several is the error of a command that could mean any of these jobs.
type Several []status.Status

func (s Several) Error() string {
	return fmt.Sprintf("%d jobs are unfinished: choose one with --journal", len(s))
}

// Folder makes a --journal absolute.
func Folder(named string) (string, error) {
	// Cleaning a path would change the meaning of ".." behind a symbolic link.
	if head, tail, ok := cutAtParent(named); ok {
		if resolved, err := filepath.EvalSymlinks(head); err == nil {
			named = resolved + tail
		}
	}
	dir, err := filepath.Abs(named)
	if err != nil {
		return "", exit.Refuse("cannot resolve the journal's folder %q: %w", named, err)
	}
	return dir, nil
}

func cutAtParent(path string) (head, tail string, ok bool) {
	at := strings.LastIndex(path+"/", "/../") + len("/..")
	if at < len("/..") {
		return "", "", false
	}
	return path[:at], path[at:], true
}

// Find returns the folder of the job that a command means: the one named, else
// the one unfinished job, else the newest.
func Find(list joblist.List, named string) (string, error) {
	if named != "" {
		return Folder(named)
	}
	entries := slices.DeleteFunc(list.Entries(), func(e joblist.Entry) bool {
		return e.Epitaph == nil && !e.Present() && !journal.Owned(e.Dir)
	})
	if len(entries) == 0 {
		return "", exit.Advise(fmt.Errorf("%w is listed in %q", journal.ErrNoJob, list.Root()),
			"Name a journal with --journal DIR. A job that ran without it leaves none once it succeeds.")
	}
	open := slices.DeleteFunc(slices.Clone(entries), func(e joblist.Entry) bool { return e.Finished && !journal.Owned(e.Dir) })
	if len(open) == 1 {
		return open[0].Dir, nil // a large journal is not worth loading twice
	}
	var unfinished Several
	dir := entries[0].Dir
	for _, entry := range open {
		if s := Describe(list, entry); s.Live != nil || s.State == status.Interrupted || s.State == status.Failed {
			unfinished, dir = append(unfinished, s), entry.Dir
		}
	}
	if len(unfinished) > 1 {
		lines := strings.Split(strings.TrimSuffix(status.RenderList(unfinished, text.Screen{}), "\n"), "\n")
		return "", exit.Advise(exit.Refuse("%w", unfinished), append([]string{""}, lines...)...)
	}
	return dir, nil
}

// Describe returns the status of a listed job, even if its journal cannot be read.
func Describe(list joblist.List, entry joblist.Entry) status.Status {
	s, _, err := Brief(list, entry.Dir, control.Request{})
	if err == nil {
		s.Picture, s.FirstBad = "", nil
		return s
	}
	s = status.Take(entry.Dir, &journal.State{Job: entry.Job}, nil, nil).Status
	s.State, s.Percent, s.Error = status.Damaged, 0, new(err.Error())
	s.Next = text.Command("forget", "--journal", entry.Dir)
	switch {
	case errors.Is(err, journal.ErrNoJob):
		s.State = status.Missing
	case errors.Is(err, journal.ErrBusy):
		s.State, s.Live, s.Next = status.Running, &status.Live{}, ""
	}
	return s
}
