package journal

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// workload creates a job and reopens it, through new logs, flushes and compactions.
type workload struct {
	batches [][]Event
	states  []string     // after each batch
	synced  atomic.Int64 // batches whose Sync has returned
}

func newWorkload() *workload {
	var m model
	w, r := &workload{}, seeded(3)
	for i := range 12 {
		batch := m.randomBatch(r, Transition, Claim, Attest, Remark)
		if i > 0 {
			more := copied(r, Span{int64(i), int64(i) + 2})
			m.apply(more)
			batch = append(batch, more...)
		}
		w.batches, w.states = append(w.batches, batch), append(w.states, m.String())
	}
	return w
}

func (w *workload) run(filesystem vfs.FS) error {
	w.synced.Store(0)
	return w.session(filesystem, createNew, 0, 8)
}

func (w *workload) session(filesystem vfs.FS, mode access, from, to int) error {
	s, err := openOn(filesystem, mode)
	if err != nil {
		return err
	}
	for i := from; i < to && err == nil; i++ {
		if err = s.Append(w.batches[i]); err == nil && i%2 == 0 {
			if err = s.Sync(); err == nil {
				w.synced.Store(int64(i + 1))
			}
		}
		if i%3 == 1 {
			// Pebble may be told to do this at any time, so it must survive a blown fuse.
			err = cmp.Or(err, s.db.Flush())
		}
	}
	if err = cmp.Or(err, s.Close()); err != nil || to == len(w.batches) {
		_ = s.Close()
		return err
	}
	return w.session(filesystem, readWrite, to, len(w.batches))
}

// check demands a prefix of the workload with at least so many batches.
func (w *workload) check(t *testing.T, k int, filesystem vfs.FS, synced int64) {
	t.Helper()
	folder, err := OnFS(filesystem, memDir)
	if must(t, err); !folder.HasJob() && synced == 0 {
		s := mustOpenOn(t, filesystem, createNew)
		commit(t, s, define(1))
		must(t, s.Close())
		return
	}
	got, err := reread(filesystem, readWrite)
	if held := slices.Index(w.states, got) + 1; err != nil || held == 0 || int64(held) < synced {
		t.Fatalf("write %d: %d batches were synced, and the journal holds %d (error: %v)", k, synced, held, err)
	}
}

// onWrites calls hook before each change to a filesystem, one call at a time.
func onWrites(filesystem vfs.FS, hook func(errorfs.Op) error) vfs.FS {
	var mu sync.Mutex
	return errorfs.Wrap(filesystem, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind.ReadOrWrite() != errorfs.OpIsWrite || op.Kind == errorfs.OpFileClose {
			return nil
		}
		mu.Lock()
		defer mu.Unlock()
		return hook(op)
	}))
}

func TestACrashAtAnyWriteLeavesAPrefixWithAllThatWasSynced(t *testing.T) {
	t.Parallel()
	type crash struct {
		left   *vfs.MemFS
		synced int64
	}
	var crashes []crash
	w, mem, r := newWorkload(), vfs.NewCrashableMem(), seeded(0)
	must(t, w.run(onWrites(mem, func(errorfs.Op) error {
		synced := w.synced.Load()
		for _, percent := range []int{0, 50 + 50*(len(crashes)/2%2)} {
			crashes = append(crashes, crash{mem.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: percent, RNG: r}), synced})
		}
		return nil
	})))
	if len(crashes) < 2*50 {
		t.Fatalf("only %d crashes", len(crashes))
	}
	for i, c := range crashes {
		w.check(t, i/2, c.left, c.synced)
	}
}

func TestAFailureAtAnyWriteIsErrStorageAndTheJournalOpensAfterwards(t *testing.T) {
	t.Parallel()
	w := newWorkload()
	for k := 0; ; k++ {
		mem, writes := vfs.NewCrashableMem(), 0
		var failed *errorfs.Op
		err := w.run(onWrites(mem, func(op errorfs.Op) error {
			// Only one write fails: the later ones succeeding is the harder case.
			if op.Path != "/" {
				if writes++; writes == k+1 {
					failed = &op
					return syscall.ENOSPC
				}
			}
			return nil
		}))
		if failed == nil {
			if must(t, err); k < 50 {
				t.Fatalf("only %d writes", k)
			}
			return
		}
		if err == nil {
			t.Fatalf("write %d, %+v, failed unnoticed", k, *failed)
		}
		wantError(t, err, ErrStorage)
		wantError(t, err, syscall.ENOSPC)
		if k%2 == 0 {
			mem = mem.CrashClone(vfs.CrashCloneCfg{})
		}
		w.check(t, k, mem, w.synced.Load())
	}
}

func TestAFullDiskCanBeReadAndNotOpened(t *testing.T) {
	w, mem := newWorkload(), vfs.NewMem()
	must(t, w.run(mem))
	folder, err := OnFS(mem, memDir)
	must(t, err)
	folder.fs = onWrites(mem, func(errorfs.Op) error { return syscall.ENOSPC })
	_, err = folder.Open()
	wantError(t, err, ErrStorage)
	s, err := folder.open(readOnly)
	must(t, err)
	defer s.Close()
	got, err := contents(s)
	if must(t, err); got != w.states[len(w.states)-1] {
		t.Fatal("the state differs")
	}
}

func TestNoCompactionStartsOnceAWriteHasFailed(t *testing.T) {
	s := mustOpenOn(t, vfs.NewMem(), createNew)
	commit(t, s, define(1))
	s.fuse.blow(syscall.EIO)
	for range 10 { // these tables do not exist, so compacting them would fail for ever
		must(t, s.db.Set([]byte{keyJob}, nil, nil))
		must(t, s.db.Flush())
	}
	if m := s.db.Metrics().Compact; m.Count+m.FailedCount+m.NumInProgress > 0 {
		t.Errorf("compactions: %+v", m)
	}
	wantError(t, s.Close(), ErrStorage)
}

func TestStartingUpSyncsEachFileOnce(t *testing.T) {
	var syncs []string
	s := mustOpenOn(t, onWrites(vfs.NewMem(), func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileSync || op.Kind == errorfs.OpFileSyncData {
			syncs = append(syncs, op.Path)
		}
		return nil
	}), createNew)
	commit(t, s, define(1))
	must(t, s.Sync())
	must(t, s.Close())
	if len(syncs) != 7 { // three files, three folders, and the format file's folder again
		t.Fatalf("synced %q", syncs)
	}
}
