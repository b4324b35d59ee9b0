package joblist

import (
	"os"
	"path/filepath"
	"strings"
)

// Overtake notes, durably, that the job described as by is about to write to the
// destination of the listed job e. The note is a file beside the entry, because
// only a journal's owner writes that.
func (l List) Overtake(e *Entry, by string) error {
	if l.Overtaken(e.Dir, e.Job.ID) != "" {
		return nil
	}
	path := l.notePath(e.Dir)
	if err := replace(path, []byte(e.Job.ID+"\n"+by)); err != nil {
		return err
	}
	return l.sync(path)
}

// Overtaken describes the job that has since written to the destination of the
// job with this folder and ID, or returns "".
func (l List) Overtaken(dir, id string) string {
	note, _ := os.ReadFile(l.notePath(dir)) // most jobs have none
	if about, by, _ := strings.Cut(string(note), "\n"); about == id {
		return by
	}
	if usual, ok := l.usual(); ok {
		return usual.Overtaken(dir, id)
	}
	return ""
}

// Reinstate takes Overtake back.
func (l List) Reinstate(dir string) {
	_ = os.Remove(l.notePath(dir)) // one that stays only repeats a refusal
}

func (l List) notePath(dir string) string {
	return filepath.Join(l.root, overtakenDir, filepath.Base(l.path(dir)))
}

// Bury remembers a job that ended without leaving a journal, if it is the newest
// such, so that a command meant for it is not taken for an older one.
func (l List) Bury(e Entry) error {
	if last, ok := l.Buried(); ok && last.Job.Created.After(e.Job.Created) {
		return nil
	}
	return write(filepath.Join(l.root, buriedName), e)
}

// Buried returns the newest job that Bury was given.
func (l List) Buried() (Entry, bool) { return read(filepath.Join(l.root, buriedName)) }

// GiveUp notes that what a job's clients may have written is no longer wanted. Its
// destination's host remembers the job, and would otherwise keep others away.
func (l List) GiveUp(id string) error {
	return replace(filepath.Join(l.root, givenUpDir, fileName(id)), nil)
}

// GivenUp reports whether GiveUp was called for a job.
func (l List) GivenUp(id string) bool {
	_, err := os.Stat(filepath.Join(l.root, givenUpDir, fileName(id)))
	return err == nil
}
