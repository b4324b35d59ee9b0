package query

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"nbdcpy/cmd/internal/control"
	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/journal"
)

func newList(t *testing.T) joblist.List {
	t.Setenv("XDG_STATE_HOME", t.TempDir())
	return joblist.Default()
}

// addJob lists a job of two blocks, newer than those before it, and never as finished.
func addJob(t *testing.T, list joblist.List, confirmed int64) joblist.Entry {
	t.Helper()
	entry := joblist.Entry{Dir: filepath.Join(t.TempDir(), "j"), Job: journal.Job{
		Created: time.Now(), Length: 2 * journal.BlockSize, BlockSize: journal.BlockSize, Pass: 1, Prepared: true,
	}}
	folder, err := journal.Acquire(entry.Dir, true)
	if err != nil {
		t.Fatal(err)
	}
	store, err := folder.Create()
	if err != nil {
		t.Fatal(err)
	}
	err = store.Append([]journal.Event{
		{Kind: journal.Define, Job: &entry.Job},
		{Kind: journal.Confirm, Span: journal.Span{End: confirmed}, Content: journal.Summed},
	})
	if err := errors.Join(err, store.Sync(), store.Close(), folder.Close(), list.Put(entry)); err != nil {
		t.Fatal(err)
	}
	return entry
}

func TestABareCommandTakesTheOneUnfinishedJobElseTheNewest(t *testing.T) {
	list := newList(t)
	expect := func(want string, code int) {
		t.Helper()
		if choice, err := Find(list, "", Any); choice.Dir != want || exit.Code(err) != code {
			t.Errorf("found %q, %v; want %q and code %d", choice.Dir, err, want, code)
		}
	}
	expect("", exit.NoJob)
	addJob(t, list, 2)
	expect(addJob(t, list, 2).Dir, exit.OK)
	unfinished := addJob(t, list, 1)
	addJob(t, list, 2)
	expect(unfinished.Dir, exit.OK)
	second := addJob(t, list, 1)
	expect("", exit.Refused)
	if err := os.RemoveAll(second.Dir); err != nil {
		t.Fatal(err)
	}
	expect(unfinished.Dir, exit.OK)
}

func TestJournalsThatCannotBeReadAreStillDescribed(t *testing.T) {
	list := newList(t)
	for want, part := range map[string]string{status.Missing: "", status.Damaged: "nbdcpy.pebble"} {
		entry := addJob(t, list, 1)
		if err := os.RemoveAll(filepath.Join(entry.Dir, part)); err != nil {
			t.Fatal(err)
		}
		if s := Describe(list, entry); s.State != want || s.Error == nil || s.SizeBytes != entry.Job.Length {
			t.Errorf("want %s, got %+v", want, s)
		}
	}
}

func TestAReaderOutwaitsAnOwnerThatDoesNotListen(t *testing.T) {
	list := newList(t)
	dir := addJob(t, list, 1).Dir
	folder, err := journal.Acquire(dir, false)
	if err != nil {
		t.Fatal(err)
	}
	time.AfterFunc(50*time.Millisecond, func() { folder.Close() })
	if s, live, err := Brief(list, dir, control.Request{Wait: true}); err != nil || live || ExitCode(&s) != exit.Unfinished {
		t.Errorf("state %s, live %v, %v", s.State, live, err)
	}
}

func TestAnEpitaphStandsInForARemovedJournal(t *testing.T) {
	list := newList(t)
	entry := addJob(t, list, 1)
	entry.Finished, entry.Epitaph = true, &joblist.Epitaph{}
	if err := errors.Join(os.RemoveAll(entry.Dir), list.Put(entry)); err != nil {
		t.Fatal(err)
	}
	choice, _ := Find(list, "", Any)
	if s, _, err := Brief(list, choice.Dir, control.Request{}); err != nil || ExitCode(&s) != exit.OK || s.ConfirmedBytes != entry.Job.Length {
		t.Errorf("%+v, %v", s, err)
	}
}
