package joblist

import (
	"os"
	"time"

	"nbdcpy/journal"
)

const (
	// keptEntries is how many finished or vanished jobs outlast a pruning.
	keptEntries = 50
	// debrisAge is far longer than any process takes to make a job or an entry.
	debrisAge = time.Hour
)

// Prune bounds the list, and clears away what killed processes left. It keeps
// every unfinished or served job whose journal exists, and deletes no job's journal.
// Whatever it cannot remove is left for the next time.
func (l List) Prune() {
	if paths := l.files(entriesDir); len(paths) > 2*keptEntries {
		spent := 0
		for _, e := range l.Entries() {
			if (e.Finished && !e.Served || !e.Present()) && !journal.Owned(e.Dir) {
				if spent++; spent > keptEntries {
					_ = l.Remove(e.Dir)
				}
			}
		}
		for _, path := range paths {
			if _, ok := read(path); !ok && old(path) {
				_ = os.Remove(path)
			}
		}
	}
	for _, dir := range l.files(journalsDir) {
		if !old(dir) || (&Entry{Dir: dir}).Present() {
			continue
		}
		if folder, err := journal.Acquire(dir, true); err == nil {
			if !folder.HasJob() {
				_ = folder.Remove()
			}
			_ = folder.Close()
		}
	}
}

func old(path string) bool {
	info, err := os.Lstat(path)
	return err == nil && time.Since(info.ModTime()) > debrisAge
}
