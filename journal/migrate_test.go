package journal

import (
	"cmp"
	"reflect"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// storeOf returns a journal that holds exactly these records, and is marked with a format.
func storeOf(t *testing.T, version int, records map[string]string) *vfs.MemFS {
	t.Helper()
	mem := vfs.NewCrashableMem()
	s := mustOpenOn(t, mem, createNew)
	commit(t, s, define(1))
	for key, value := range records {
		must(t, s.db.Set([]byte(key), unhex(t, value), pebble.Sync))
	}
	must(t, s.Close())
	must(t, mem.Rename(s.folder.path(formatName(format)), s.folder.path(formatName(version))))
	must(t, s.folder.syncDir(memDir))
	return mem
}

func formatOf(t *testing.T, filesystem vfs.FS) int {
	t.Helper()
	folder, err := OnFS(filesystem, memDir)
	must(t, err)
	return folder.format
}

func TestFormat1IsMigratedWholeWhereverACrashFalls(t *testing.T) {
	mem := storeOf(t, 1, format1)
	want, err := reread(mem, readOnly)
	must(t, err)
	if again, err := reread(mem, readWrite); err != nil || again != want || formatOf(t, mem) != 1 {
		t.Fatalf("opening alone leaves format %d, %v", formatOf(t, mem), err)
	}

	var crashes []*vfs.MemFS
	r := seeded(1)
	s := mustOpenOn(t, onWrites(mem, func(errorfs.Op) error {
		crashes = append(crashes, mem.CrashClone(vfs.CrashCloneCfg{}), mem.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 50, RNG: r}))
		return nil
	}), readWrite)
	commit(t, s, []Event{{Kind: Attest, Witness: Witness{Span{BlockSize, BlockSize + 4096}, Sum{8, 9}}}})
	must(t, s.Close())
	if _, err := mem.Stat(s.folder.path(formatName(1))); err == nil || formatOf(t, mem) != 2 {
		t.Error("the first append does not leave format 2 alone")
	}
	for k, crashed := range append(crashes, mem) {
		s := mustOpenOn(t, crashed, readWrite)
		got, err := contents(s)
		if err != nil || got != want || !s.inferred && formatOf(t, crashed) != 2 {
			t.Fatalf("crash %d leaves format %d, %v:\n%s", k, formatOf(t, crashed), err, got)
		}
	}
}

func TestTheCourseOfFormat1IsInferred(t *testing.T) {
	done, checked := Note{Time: time.Unix(5, 0), Topic: "complete"}, Note{Topic: "verified"}
	for name, c := range map[string]struct {
		option, verifying string
		confirmed         int64
		history           []Note
		want              Course
	}{
		"interrupted":         {},
		"served":              {option: "serve", want: Course{Kind: Served}},
		"complete":            {confirmed: 2, history: []Note{done}, want: Course{Stage: Copied, Completed: done.Time}},
		"owing --verify":      {option: "verify", confirmed: 2, history: []Note{checked, done}, want: Course{Stage: Copied, Completed: done.Time, ThenVerify: true}},
		"having had --verify": {option: "verify", confirmed: 2, history: []Note{done, checked}, want: Course{Stage: Copied, Completed: done.Time}},
		"comparing":           {verifying: `compare "A" "B" --no-extents`, want: Course{Check: Order{Asked: true, Compare: true}}},
		"verifying elsewhere": {verifying: `verify "A" "C"`},
	} {
		state, job := State{Summary: Summary{Verifying: c.verifying}, History: c.history}, testJob(2)
		job.Options = map[string]string{cmp.Or(c.option, "rate"): "true"}
		state.Apply(&Event{Kind: Define, Job: job})
		state.Apply(&Event{Kind: Confirm, Span: Span{0, c.confirmed}, Content: Summed})
		if got := inferCourse(&state); !reflect.DeepEqual(got, c.want) {
			t.Errorf("%s: %+v", name, got)
		}
	}
}

func TestACourseWithALaterFieldOrKindIsTooNew(t *testing.T) {
	for _, course := range []string{"00 00 c8 00000001 01", "07 00"} {
		_, err := reread(storeOf(t, format, map[string]string{"k": course}), readWrite)
		wantError(t, err, ErrTooNew)
	}
}

func TestUnchangedBlocksDoNotDisplaceTheWitnessOfAChangedOne(t *testing.T) {
	var ws Witnesses
	page := func(block int64) Witness { return Witness{Span{block * BlockSize, block*BlockSize + 4096}, Sum{Lo: 1}} }
	ws.offer(page(500), true)
	for block := range int64(1000) {
		ws.offer(page(block), false)
	}
	count := 0
	for w := range ws.All() {
		if w == page(500) {
			count++
		}
	}
	if last, _ := ws.LastChanged(); count != 1 || last != page(500) {
		t.Errorf("it is there %d times, and the last changed is %v", count, last)
	}
}
