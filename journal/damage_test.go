package journal

import (
	"errors"
	"io"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// files holds the store's files by name.
type files map[string]string

func filesOf(t *testing.T, filesystem vfs.FS) files {
	names, err := filesystem.List(memDir + "/" + storeName)
	must(t, err)
	all := files{}
	for _, name := range names {
		file, err := filesystem.Open(memDir + "/" + storeName + "/" + name)
		must(t, err)
		data, err := io.ReadAll(file)
		must(t, errors.Join(err, file.Close()))
		all[name] = string(data)
	}
	return all
}

// with returns a journal in which one file has other content, or none if nil.
func (f files) with(t *testing.T, changed string, content []byte) vfs.FS {
	mem := vfs.NewMem()
	must(t, mem.MkdirAll(memDir+"/"+storeName, 0o700))
	write := func(path string, data []byte) {
		file, err := mem.Create(memDir+"/"+path, vfs.WriteCategoryUnspecified)
		must(t, err)
		_, err = file.Write(slices.Clone(data))
		must(t, errors.Join(err, file.Close()))
	}
	write(formatName(format), nil)
	for name, data := range f {
		if name != changed {
			write(storeName+"/"+name, []byte(data))
		} else if content != nil {
			write(storeName+"/"+name, content)
		}
	}
	return mem
}

func (f files) newestLog() (name string) {
	for other := range f {
		if logNumber(other) > logNumber(name) {
			name = other
		}
	}
	return name
}

func garbled(data string, at int) []byte {
	out := []byte(data)
	out[at] ^= 1
	return out
}

// syncedJournal syncs each of eight batches, and flushes after those named.
func syncedJournal(t *testing.T, fortify bool, flushAfter ...int) (files, *workload) {
	w, mem := newWorkload(), vfs.NewMem()
	w.states = w.states[:8]
	s := mustOpenOn(t, mem, createNew)
	if fortify {
		must(t, s.Fortify())
	}
	for i := range w.states {
		if commit(t, s, w.batches[i]); slices.Contains(flushAfter, i) {
			must(t, s.db.Flush())
		}
	}
	must(t, s.Close())
	return filesOf(t, mem), w
}

func TestDamageToAnyFileIsHarmlessOrErrDamaged(t *testing.T) {
	t.Parallel()
	for _, flushes := range [][]int{nil, {7}, {1, 4}} {
		all, w := syncedJournal(t, true, flushes...)
		caught := 0
		for name, data := range all {
			variants := [][]byte{nil, make([]byte, len(data))}
			for at := 0; at < len(data); at += len(data)/6 + 1 {
				variants = append(variants, garbled(data, at), []byte(data[:at]))
			}
			for i, content := range variants {
				mem := all.with(t, name, content)
				got, err := reread(mem, readOnly)
				if err == nil && got == w.states[7] {
					continue
				}
				if caught++; !errors.Is(err, ErrDamaged) || strings.Contains(err.Error(), ".go:") {
					t.Fatalf("flushes %v, %s, variant %d: state %d, error %v", flushes, name, i, slices.Index(w.states, got), err)
				}
				if strings.HasSuffix(name, ".sst") {
					continue // checksums are read only when they are needed
				}
				before := filesOf(t, mem)
				_, err = openOn(mem, readWrite)
				if wantError(t, err, ErrDamaged); !maps.Equal(before, filesOf(t, mem)) {
					t.Fatalf("flushes %v, %s, variant %d: opening changed a damaged journal", flushes, name, i)
				}
			}
		}
		if caught < 12 {
			t.Errorf("flushes %v: only %d variants did damage", flushes, caught)
		}
	}
}

func TestDamageInsideTheFirstLogIsNotTakenForATornTail(t *testing.T) {
	all, _ := syncedJournal(t, false)
	name := all.newestLog()
	for at := 0; at < len(all[name])-3*chunkHeader; at += 211 {
		_, err := reread(all.with(t, name, garbled(all[name], at)), readOnly)
		wantError(t, err, ErrDamaged)
	}
}

func TestATornTailLeavesAPrefixThatKeepsOpening(t *testing.T) {
	all, w := syncedJournal(t, false, 0)
	name, held := all.newestLog(), 0
	log := all[name]
	for i := range 13 {
		torn := []byte(log[:len(log)*i/12])
		if i%2 == 1 {
			torn = append(torn, make([]byte, len(log)-len(torn))...)
		}
		mem := all.with(t, name, torn)
		for range 2 {
			got, err := reread(mem, readWrite)
			if must(t, err); slices.Index(w.states, got) < held {
				t.Fatalf("%d twelfths of the log give state %d", i, slices.Index(w.states, got))
			}
			held = slices.Index(w.states, got)
		}
	}
	if held != 7 {
		t.Fatalf("the whole log gives state %d", held)
	}
}

func TestATornTailNeverForgetsAClientsWrite(t *testing.T) {
	mem := vfs.NewMem()
	s := mustOpenOn(t, mem, createNew)
	commit(t, s, append(define(2), copied(seeded(0), Span{0, 2})...))
	commit(t, s, []Event{{Kind: Own, Span: Span{0, 1}}})
	must(t, s.Close())
	all := filesOf(t, mem)
	log := all[all.newestLog()]
	_, err := reread(all.with(t, all.newestLog(), []byte(log[:len(log)-100])), readOnly)
	wantError(t, err, ErrDamaged)
}

func TestALogOfManyBlocksScansToItsEnd(t *testing.T) {
	mem := vfs.NewMem()
	s := mustOpenOn(t, mem, createNew)
	must(t, s.Append(define(1)))
	for i := range 4000 { // chunks of many lengths, so that some blocks end in padding
		must(t, s.db.LogData(make([]byte, i%23), nil))
	}
	must(t, s.Sync())
	all := filesOf(t, mem)
	log := all[all.newestLog()]
	if intact, resumes := scanLog([]byte(log), uint32(logNumber(all.newestLog()))); intact != len(log) || resumes || intact < 4*logBlock {
		t.Fatalf("%d of %d bytes are intact", intact, len(log))
	}
}

func TestALostMiddleIsDamageEvenWithoutTheSeal(t *testing.T) {
	journal := func(flushAfter ...int) files {
		mem := vfs.NewMem()
		s := mustOpenOn(t, mem, createNew)
		for i := range 8 { // each batch makes sense without the others
			if commit(t, s, define(int64(i))); slices.Contains(flushAfter, i) {
				must(t, s.db.Flush())
			}
		}
		must(t, s.Close())
		return filesOf(t, mem)
	}
	early, late := journal(1), journal(1, 4)
	for name := range early {
		if name == sealName || logNumber(name) != 0 {
			delete(early, name)
		}
	}
	early[late.newestLog()] = late[late.newestLog()]
	_, err := reread(early.with(t, "", nil), readOnly)
	if wantError(t, err, ErrDamaged); !strings.Contains(err.Error(), "5 of its first 8 commits") {
		t.Fatal(err)
	}
}
