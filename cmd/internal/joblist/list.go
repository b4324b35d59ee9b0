// Package joblist keeps the user's state folder: the list of jobs, and the
// journals of jobs that were given no folder.
package joblist

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/gob"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"nbdcpy/journal"
)

// The folders within the state folder.
const (
	entriesDir   = "jobs"
	journalsDir  = "journals"
	givenUpDir   = "given-up"
	overtakenDir = "overtaken"
)

// buriedName is the file with the entry of the newest job that kept no journal.
const buriedName = "unkept"

// List is a state folder. It has a file for each job, so processes need no lock.
type List struct {
	root       string
	unwritable string // the usual root, if this one stands in for it
}

// Root is the state folder's path.
func (l List) Root() string { return l.root }

// Entry is what the list knows of a job. The journal has the last word. Entries
// are gobs, because JSON cannot hold a path that is not UTF-8.
type Entry struct {
	Dir string
	Job journal.Job
	// Finished spares opening the journal of a job that has nothing left to do.
	Finished bool
	// Served marks a job that may hold clients' writes.
	Served bool
	// Used is when a process last took the job up.
	Used time.Time
	// Epitaph is set for a detached job whose journal was removed on success,
	// because nobody has seen its outcome yet.
	Epitaph *Epitaph
}

// Epitaph is what outlives a journal.
type Epitaph struct {
	Summary   journal.Summary
	History   []journal.Note
	Completed time.Time
	Blkhash   string
}

// Present reports whether the journal seems to be where it was.
func (e *Entry) Present() bool {
	names, err := os.ReadDir(e.Dir)
	return errors.Is(err, fs.ErrPermission) ||
		slices.ContainsFunc(names, func(f fs.DirEntry) bool { return strings.HasPrefix(f.Name(), "nbdcpy.format-") })
}

// Exists reports whether there is a journal or an epitaph to look at.
func (e *Entry) Exists() bool { return e.Epitaph != nil || e.Present() || journal.Owned(e.Dir) }

// fileName turns any text into a name.
func fileName(s string) string { return fmt.Sprintf("%.16x", sha256.Sum256([]byte(s))) }

// path gives one name to all the paths of a folder. The folder itself may be gone.
func (l List) path(dir string) string {
	if resolved, err := filepath.EvalSymlinks(dir); err == nil {
		dir = resolved
	} else if parent, err := filepath.EvalSymlinks(filepath.Dir(dir)); err == nil {
		dir = filepath.Join(parent, filepath.Base(dir))
	}
	return filepath.Join(l.root, entriesDir, fileName(dir))
}

// JournalFor returns the folder for a job that was given none.
func (l List) JournalFor(id string) string { return filepath.Join(l.root, journalsDir, id) }

// Keeps reports whether dir came from JournalFor.
func (l List) Keeps(dir string) bool { return filepath.Dir(dir) == filepath.Join(l.root, journalsDir) }

// Put adds or replaces the entry of a journal. It is not durable until Sync.
func (l List) Put(e Entry) error { return write(l.path(e.Dir), e) }

func write(path string, e Entry) error {
	var encoded bytes.Buffer
	if err := gob.NewEncoder(&encoded).Encode(e); err != nil {
		return err
	}
	return replace(path, encoded.Bytes())
}

// replace gives a file its content in one step.
func replace(path string, content []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	draft := path + "." + rand.Text()
	if err := os.WriteFile(draft, content, 0o600); err != nil {
		_ = os.Remove(draft)
		return err
	}
	return os.Rename(draft, path)
}

// Sync makes an entry survive a power cut.
func (l List) Sync(dir string) error { return l.sync(l.path(dir)) }

func (l List) sync(path string) error {
	for ; path != filepath.Dir(l.root); path = filepath.Dir(path) {
		file, err := os.Open(path)
		if err == nil {
			err = errors.Join(file.Sync(), file.Close())
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Get returns the entry of a journal.
func (l List) Get(dir string) (Entry, bool) {
	e, ok := read(l.path(dir))
	if usual, other := l.usual(); other && !ok {
		return usual.Get(dir)
	}
	return e, ok
}

func read(path string) (e Entry, ok bool) {
	encoded, err := os.ReadFile(path)
	if err != nil || filepath.Ext(path) != "" {
		return e, false
	}
	ok = gob.NewDecoder(bytes.NewReader(encoded)).Decode(&e) == nil && e.Dir != ""
	// Entries from the time of journal format 1 say so among their options.
	e.Served = e.Served || e.Job.Options["serve"] != ""
	return e, ok
}

// Remove takes a journal off the list, if it is on it.
func (l List) Remove(dir string) error {
	if _, listed := read(l.path(dir)); !listed {
		return nil
	}
	l.Reinstate(dir)
	return os.Remove(l.path(dir))
}

func (l List) files(folder string) (paths []string) {
	names, _ := os.ReadDir(filepath.Join(l.root, folder)) // a folder that cannot be read lists nothing
	for _, name := range names {
		paths = append(paths, filepath.Join(l.root, folder, name.Name()))
	}
	return paths
}

// Entries returns the jobs, newest first.
func (l List) Entries() (entries []Entry) {
	for _, path := range l.files(entriesDir) {
		if e, ok := read(path); ok {
			entries = append(entries, e)
		}
	}
	if usual, ok := l.usual(); ok {
		for _, e := range usual.Entries() {
			if _, newer := read(l.path(e.Dir)); !newer {
				entries = append(entries, e)
			}
		}
	}
	slices.SortFunc(entries, func(a, b Entry) int {
		return cmp.Or(b.Job.Created.Compare(a.Job.Created), strings.Compare(a.Dir, b.Dir))
	})
	return entries
}
