package joblist

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"nbdcpy/journal"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func entry(dir string, age time.Duration) Entry {
	return Entry{Dir: dir, Job: journal.Job{Created: time.Now().Add(-age)}}
}

func TestEntriesComeNewestFirstOnceEachWithTheirPathsIntact(t *testing.T) {
	list, base := List{root: t.TempDir()}, t.TempDir()
	odd, link := filepath.Join(base, "not \xff utf-8"), filepath.Join(base, "link")
	must(t, os.Mkdir(odd, 0o700), os.Symlink(odd, link))
	must(t, list.Put(entry(link, 0)), list.Put(entry(odd, time.Hour)), list.Put(entry("/new", time.Minute)), list.Sync(odd))
	must(t, os.WriteFile(filepath.Join(list.root, entriesDir, "torn"), []byte("junk"), 0o600))
	if got := list.Entries(); len(got) != 2 || got[0].Dir != "/new" || got[1].Dir != odd {
		t.Fatalf("got %v", got)
	}
	must(t, list.Remove(link), list.Remove("/never/listed"))
	if _, listed := list.Get(odd); listed {
		t.Error("the entry survived its removal")
	}
}

func TestPruningBoundsTheListAndKeepsUnfinishedJobs(t *testing.T) {
	list := List{root: t.TempDir()}
	unfinished, debris := list.JournalFor("unfinished"), list.JournalFor("debris")
	longAgo := time.Now().Add(-2 * debrisAge)
	for dir, file := range map[string]string{unfinished: "nbdcpy.format-1", debris: "nbdcpy.lock"} {
		must(t, os.MkdirAll(dir, 0o700), os.WriteFile(filepath.Join(dir, file), nil, 0o600), os.Chtimes(dir, longAgo, longAgo))
	}
	must(t, list.Put(entry(unfinished, 1000*time.Hour)))
	for i := range 3 * keptEntries {
		must(t, list.Put(entry(fmt.Sprintf("/vanished/%d", i), time.Duration(i)*time.Hour)))
	}
	list.Prune()
	got := list.Entries()
	if len(got) != keptEntries+1 || got[0].Dir != "/vanished/0" || got[keptEntries].Dir != unfinished || !got[keptEntries].Present() {
		t.Errorf("%d entries, from %s to %s", len(got), got[0].Dir, got[len(got)-1].Dir)
	}
	if _, err := os.Stat(debris); err == nil {
		t.Error("a folder without a job was kept")
	}
}
