package journal

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

func TestAReopenedStoreEqualsTheLiveFold(t *testing.T) {
	for seed := range 5 {
		r, mem := seeded(seed), vfs.NewMem()
		var m model
		for _, mode := range []access{createNew, readWrite, readWrite, readWrite} {
			s := mustOpenOn(t, mem, mode)
			check := func(when string) {
				got, err := contents(s)
				if must(t, err); got != m.String() {
					t.Fatalf("seed %d, %s: the store holds\n%s\nwant\n%s", seed, when, got, &m)
				}
			}
			if mode != createNew {
				check("reopened")
			}
			for range 40 {
				must(t, s.Append(m.randomBatch(r)))
			}
			for range r.IntN(5) {
				must(t, s.Append(m.randomBatch(r, Transition)))
			}
			check("live")
			must(t, s.Sync())
			must(t, s.Close())
		}
	}
}

func countKeys(t *testing.T, s *Store, prefix byte) (n int) {
	it, err := s.db.NewIter(&pebble.IterOptions{LowerBound: []byte{prefix}, UpperBound: []byte{prefix + 1}})
	must(t, err)
	for it.First(); it.Valid(); it.Next() {
		n++
	}
	must(t, it.Close())
	return n
}

func TestHistoryAndTurnsAreBounded(t *testing.T) {
	r, mem := seeded(0), vfs.NewMem()
	var m model
	s := mustOpenOn(t, mem, createNew)
	commit(t, s, m.randomBatch(r))
	for i := range 2*maxTurns + 100 {
		note := []Event{{Kind: Remark, Note: &Note{Text: fmt.Sprint(i)}}}
		if i == 2*maxTurns {
			note[0].Note.Text = "x" + strings.Repeat("é", 1<<16)
		}
		m.apply(note)
		must(t, s.Append(append(note, m.randomBatch(r, Transition)...)))
	}
	if notes, turns := countKeys(t, s, keyHistory), countKeys(t, s, keyTurn); notes != maxNotes || turns != maxTurns {
		t.Errorf("the store holds %d notes and %d turns", notes, turns)
	}
	history := s.State().History
	if len(history) != maxNotes || history[maxNotes-1].Text != fmt.Sprint(2*maxTurns+99) || len(history[maxNotes-100].Text) != maxNoteBytes-1 {
		t.Errorf("the history has %d notes, and ends with %v", len(history), history[len(history)-1])
	}
	must(t, s.Close())
	got, err := reread(mem, readOnly)
	if must(t, err); got != m.String() {
		t.Error("the reopened store differs from the live fold")
	}
}

func TestAFolderHoldsNoJobUntilItsDefinitionIsSynced(t *testing.T) {
	mem := vfs.NewMem()
	s := mustOpenOn(t, mem, createNew)
	commit(t, s, []Event{{Kind: Remark, Note: &Note{}}})
	must(t, s.Append(define(1)))
	_, err := reread(mem, readOnly)
	wantError(t, err, ErrNoJob)
	must(t, s.Sync())
	_, err = reread(mem, readOnly)
	must(t, err)
}

func TestAppendRefusesWhatCouldNotBeReadBack(t *testing.T) {
	for name, e := range map[string]Event{
		"claim beyond the end": {Kind: Claim, Span: Span{3, 5}},
		"too few checksums":    {Kind: Confirm, Span: Span{0, 2}, Content: Summed, Sums: []Sum{{1, 1}}},
		"no content":           {Kind: Confirm, Span: Span{0, 2}},
		"unknown stage":        {Kind: Transition, Span: Span{0, 1}, Stage: Written + 1},
	} {
		t.Run(name, func(t *testing.T) {
			mem := vfs.NewMem()
			s := mustOpenOn(t, mem, createNew)
			commit(t, s, define(4))
			wantError(t, s.Append([]Event{e}), ErrStorage)
			wantError(t, s.Sync(), ErrStorage)
			must(t, s.Close())
			_, err := reread(mem, readWrite)
			must(t, err)
		})
	}
}

func TestSyncMayRunBesideAppend(t *testing.T) {
	r, mem := seeded(1), vfs.NewCrashableMem()
	var m model
	s := mustOpenOn(t, mem, createNew)
	synced := make(chan error)
	for range 20 {
		go func() { synced <- s.Sync() }()
		for range 5 {
			must(t, s.Append(m.randomBatch(r)))
		}
		must(t, <-synced)
	}
	must(t, s.Sync())
	got, err := reread(mem.CrashClone(vfs.CrashCloneCfg{}), readOnly)
	if must(t, err); got != m.String() {
		t.Error("a crash after the last Sync lost something")
	}
}

func TestATurnAllocatesNothing(t *testing.T) {
	s := mustOpenOn(t, vfs.NewMem(), createNew)
	commit(t, s, define(1<<20))
	var block int64
	if n := testing.AllocsPerRun(500, func() { block++; must(t, appendTurn(s, block)) }); n > 0 {
		t.Fatalf("%v allocations for each turn", n)
	}
}

func TestManyShortRunsDoNotPileUpTables(t *testing.T) {
	mem := vfs.NewMem()
	for run, mode := 0, createNew; run < 30; run, mode = run+1, readWrite {
		s := mustOpenOn(t, mem, mode)
		commit(t, s, define(1))
		must(t, s.Close())
	}
	if all := filesOf(t, mem); len(all) > 16 {
		t.Fatalf("the store has %d files", len(all))
	}
}

func TestCompactionsKeepUpWithFlushes(t *testing.T) {
	s := mustOpenOn(t, vfs.NewMem(), createNew)
	for range 30 {
		must(t, s.Append(define(1)))
		must(t, s.db.Flush())
	}
	for deadline := time.Now().Add(30 * time.Second); s.db.Metrics().Levels[0].TablesCount > 4; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("tables pile up:\n%s", s.db.Metrics())
		}
	}
}
