package joblist

import (
	"bytes"
	"encoding/gob"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/journal"
)

const (
	waitingDir = "waiting"
	// waitingAge is that at which an abandoned download is removed too.
	waitingAge = 14 * 24 * time.Hour
)

// Waiting is a command whose job does not exist yet, because its source has to be fetched or
// unpacked before its size is known. It has written nothing, so to resume it is to give it again.
type Waiting struct {
	// Args were given in the folder Here. They name no journal: Dir has that, if any.
	Args      []string
	Here, Dir string
	Disks     [2]journal.Disk
	Since     time.Time
	// Running says that its process is still there.
	Running bool
}

func (l List) waitingPath(w *Waiting) string {
	name := w.Disks[1].Name
	if w.Dir != "" {
		name = l.path(w.Dir)
	}
	return filepath.Join(l.root, waitingDir, fileName(name))
}

// Await notes a command until a job takes its folder or its destination. The caller ends with
// done, and says whether the command may be given again.
func (l List) Await(w Waiting) (done func(again bool), err error) {
	var encoded bytes.Buffer
	path := l.waitingPath(&w)
	if err := gob.NewEncoder(&encoded).Encode(w); err != nil {
		return nil, err
	}
	if err := replace(path, encoded.Bytes()); err != nil {
		return nil, err
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	_ = unix.Flock(int(file.Fd()), unix.LOCK_SH) // without it, the journal's and the destination's locks remain
	return func(again bool) {
		if !again {
			l.Dismiss(&w)
		}
		_ = file.Close()
	}, nil
}

// Dismiss forgets a waiting command.
func (l List) Dismiss(w *Waiting) {
	if path := l.waitingPath(w); os.Remove(path) == nil {
		_ = l.sync(filepath.Dir(path)) // the disk has just taken the removal
	}
}

// Waitings returns them, newest first, and forgets those that are too old.
func (l List) Waitings() (all []Waiting) {
	for _, path := range l.files(waitingDir) {
		file, err := os.Open(path)
		if err != nil {
			continue
		}
		var w Waiting
		err = gob.NewDecoder(file).Decode(&w)
		w.Running = unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB) == unix.EWOULDBLOCK
		_ = file.Close()
		if err == nil && (w.Running || time.Since(w.Since) < waitingAge) && filepath.Ext(path) == "" {
			all = append(all, w)
		} else if old(path) {
			_ = os.Remove(path)
		}
	}
	slices.SortFunc(all, func(a, b Waiting) int { return b.Since.Compare(a.Since) })
	return all
}

// WaitingFor returns the command that a verb means by a journal's folder that holds no
// job. Without a folder, it must be newer than every job, and none may be unfinished.
func (l List) WaitingFor(dir string) (Waiting, bool) {
	for _, w := range l.Waitings() {
		if dir != "" && (w.Dir == "" || l.path(w.Dir) != l.path(dir)) {
			continue
		}
		buried, _ := l.Buried()
		preferred := func(e Entry) bool { return e.Used.After(w.Since) || !e.Finished && e.Present() }
		return w, (w.Dir == "" || !(&Entry{Dir: w.Dir}).Present()) && (dir != "" || !slices.ContainsFunc(append(l.Entries(), buried), preferred))
	}
	return Waiting{}, false
}

// supersede dismisses the commands whose folder or destination a job has taken.
func (l List) supersede(e *Entry) {
	for _, w := range l.Waitings() {
		if w.Disks[1].Name == e.Job.Disks[1].Name || w.Dir != "" && l.path(w.Dir) == l.path(e.Dir) {
			l.Dismiss(&w)
		}
	}
}
