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

// Choice is the job that a command means.
type Choice struct {
	Dir string
	// Job is set if the list chose it, in which case the command must say so.
	Job *journal.Job
}

// String names a job that the list chose, and its disks. It is not escaped.
func (c Choice) String() string {
	return fmt.Sprintf("the job in %s, from %s to %s", text.Quote(c.Dir), c.Job.Disks[0].Name, c.Job.Disks[1].Name)
}

func choose(entry joblist.Entry) Choice { return Choice{entry.Dir, &entry.Job} }

// Rule is how a command without --journal chooses its job. Each refuses to
// choose among several unfinished ones.
type Rule uint8

// The rules.
const (
	// Any takes the unfinished job, else the newest that is left.
	Any Rule = iota
	// Unfinished takes the unfinished job, else is Newest.
	Unfinished
	// Newest takes the newest job, or none if that has left no journal.
	Newest
	// Undoubted is Newest, unless another job is unfinished or was used since.
	Undoubted
)

// Find returns the job that is named, or else the one that a rule chooses.
func Find(list joblist.List, named string, rule Rule) (Choice, error) {
	if named != "" {
		dir, err := Folder(named)
		return Choice{Dir: dir}, err
	}
	all := list.Entries()
	entries := slices.DeleteFunc(slices.Clone(all), func(e joblist.Entry) bool { return !e.Exists() })
	open := slices.DeleteFunc(slices.Clone(entries), func(e joblist.Entry) bool { return e.Finished && !journal.Owned(e.Dir) })
	var unfinished Several
	if len(open) > 1 { // a large journal is not worth loading twice
		open = slices.DeleteFunc(open, func(e joblist.Entry) bool {
			s := Describe(list, e)
			if s.Live == nil && s.State != status.Interrupted && s.State != status.Failed && s.Pending == "" {
				return true
			}
			unfinished = append(unfinished, s)
			return false
		})
	}
	if rule >= Newest || rule == Unfinished && len(open) == 0 {
		if err := newestIsGone(list, all); err != nil {
			return Choice{}, err
		}
	}
	switch {
	case len(entries) == 0:
		return Choice{}, exit.Advise(fmt.Errorf("%w is listed in %q", journal.ErrNoJob, list.Root()),
			"Name a journal with --journal DIR. A job that ran without it leaves none once it succeeds.")
	case len(open) > 1:
		return Choice{}, refuseAmong(unfinished, unfinished)
	case len(open) == 1 && rule < Newest:
		return choose(open[0]), nil
	}
	if rule == Undoubted {
		for _, other := range entries[1:] {
			if other.Used.After(entries[0].Used) || len(open) == 1 && other.Dir == open[0].Dir {
				return Choice{}, refuseAmong(errors.New("either of two jobs may be meant: choose one with --journal"),
					[]status.Status{Describe(list, entries[0]), Describe(list, other)})
			}
		}
	}
	return choose(entries[0]), nil
}

func refuseAmong(err error, jobs []status.Status) error {
	lines := strings.Split(strings.TrimSuffix(status.RenderList(jobs, text.Screen{}), "\n"), "\n")
	return exit.Advise(exit.Refuse("%w", err), append([]string{""}, lines...)...)
}

// newestIsGone is the error for a newest job that has left no journal.
func newestIsGone(list joblist.List, entries []joblist.Entry) error {
	newest, gone := list.Buried()
	if len(entries) > 0 && (!gone || entries[0].Job.Created.After(newest.Job.Created)) {
		newest, gone = entries[0], !entries[0].Exists()
	}
	if !gone {
		return nil
	}
	return exit.Advise(fmt.Errorf("%w is left of the newest copy, from %s to %s: it has kept no journal",
		journal.ErrNoJob, newest.Job.Disks[0].Name, newest.Job.Disks[1].Name),
		"Only a job that is run with --journal DIR keeps one once it succeeds. To mean an older job, name its journal; status --all lists them.")
}

// HoldsWrites reports whether the job in dir holds, or may hold, clients' writes.
func HoldsWrites(list joblist.List, dir string) bool {
	holds := false
	err := journal.Inspect(dir, func(store *journal.Store) error {
		holds = store.State().HasClientWrites()
		return nil
	})
	entry, _ := list.Get(dir)
	return holds || err != nil && !errors.Is(err, journal.ErrNoJob) && entry.Served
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
