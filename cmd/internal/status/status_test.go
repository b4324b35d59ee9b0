package status

import (
	"bytes"
	"encoding/json"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"time"

	"nbdcpy/cmd/internal/text"
	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

const mib = journal.BlockSize

func span(start, end int64) journal.Span { return journal.Span{Start: start, End: end} }

func stateOf(blocks int64, events ...journal.Event) *journal.State {
	state := &journal.State{}
	state.Apply(&journal.Event{Kind: journal.Define, Job: &journal.Job{
		ID: "job", Length: blocks * mib, BlockSize: mib, Pass: 1, Prepared: true,
		Disks: [2]journal.Disk{{Name: "nbd://a.test/" + strings.Repeat("long", 30)}, {Name: "/disks/日本語\x1b[2J.img"}},
	}})
	for i := range events {
		state.Apply(&events[i])
	}
	return state
}

func confirm(start, end int64) journal.Event {
	return journal.Event{Kind: journal.Confirm, Span: span(start, end), Content: journal.Summed}
}

// midway has eight blocks: data, zeroes, pending, in flight, bad, and pending.
func midway() (*journal.State, *DataMap) {
	state := stateOf(8, confirm(0, 2),
		journal.Event{Kind: journal.Claim, Span: span(3, 5)},
		journal.Event{Kind: journal.Transition, Span: span(3, 4), Stage: journal.Writing},
		journal.Event{Kind: journal.Unreadable, Span: span(4*mib, 4*mib+4096), Errno: syscall.EIO},
		journal.Event{Kind: journal.Unreadable, Span: span(4*mib+4096, 4*mib+8192), Errno: syscall.EPERM})
	data := NewDataMap(state.Job)
	data.Wrote(100)
	return state, data
}

func written[T any](t *testing.T, s *Snapshot, form Form) (decoded T) {
	t.Helper()
	var out bytes.Buffer
	if err := s.Write(&out, form); err != nil {
		t.Fatal(err)
	}
	if err := json.Unmarshal(out.Bytes(), &decoded); err != nil {
		t.Fatalf("%v in %s", err, &out)
	}
	return decoded
}

func TestTheJSONHasItsListsWithBadNeighboursMerged(t *testing.T) {
	state, _ := midway()
	got := written[map[string]json.RawMessage](t, Take("/j", state, nil, nil), FullMap)
	for field, want := range map[string]string{
		"version": "1", "state": `"interrupted"`, "size_bytes": "8388608", "confirmed_bytes": "2097152",
		"eta_seconds": "null", "error": "null", "durable": "true", "damaged": "[]", "confirmed": "[[0,2097152]]",
		"inflight": `[{"offset":3145728,"length":1048576,"state":"writing"},{"offset":4194304,"length":1048576,"state":"claimed"}]`,
		"bad":      `[{"offset":4194304,"length":8192,"error":"input/output error"}]`,
	} {
		if string(got[field]) != want {
			t.Errorf("%s is %s, want %s", field, got[field], want)
		}
	}
}

func TestEmptyListsAreNotNull(t *testing.T) {
	got := written[map[string]json.RawMessage](t, Take("/j", stateOf(0), nil, nil), FullMap)
	for _, field := range []string{"inflight", "bad", "damaged", "confirmed"} {
		if string(got[field]) != "[]" {
			t.Errorf("%s is %s", field, got[field])
		}
	}
}

func TestTheStateFollowsTheJournalAndTheLinks(t *testing.T) {
	failure := journal.Event{Kind: journal.Tally, Summary: &journal.Summary{Error: "no space"}}
	links := func(source, listen string) *Process {
		return &Process{Listen: listen, Progress: scheduler.Progress{Sides: [2]scheduler.SideProgress{{State: source}, {State: "connected"}}}}
	}
	for want, s := range map[string]*Snapshot{
		Interrupted:  Take("/j", stateOf(2, confirm(0, 1)), nil, nil),
		Failed:       Take("/j", stateOf(2, failure), nil, nil),
		Complete:     Take("/j", stateOf(2, confirm(0, 2)), nil, nil),
		Running:      Take("/j", stateOf(2, failure), nil, links("connected", "")),
		Reconnecting: Take("/j", stateOf(2), nil, links("reconnecting", "")),
		Serving:      Take("/j", stateOf(2, confirm(0, 2)), nil, links("unused", "nbd://x")),
	} {
		if s.State != want {
			t.Errorf("got %s, want %s", s.State, want)
		}
	}
}

func TestAllButTheLastBlockIsNotAHundredPercent(t *testing.T) {
	const blocks = 1 << 40
	s := Take("/j", stateOf(blocks, confirm(0, blocks-1)), nil, nil)
	if picture := written[Status](t, s, Brief).Picture; s.Percent != 99.9 || !strings.HasSuffix(picture, "#.") {
		t.Errorf("%v%%, picture %s", s.Percent, picture)
	}
}

func TestThePictureShowsEachKindOfBlock(t *testing.T) {
	state, data := midway()
	if got := string(fit(picture(state, data), 16)); got != "##00..>>XX......" {
		t.Errorf("got %s", got)
	}
}

func TestTheJournalsChecksumsTellDataFromZeroes(t *testing.T) {
	folder, err := journal.Acquire(t.TempDir()+"/j", true)
	if err != nil {
		t.Fatal(err)
	}
	defer folder.Close()
	store, err := folder.Create()
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	data := confirm(3000, 3001)
	data.Sums = []journal.Sum{{Lo: 1}}
	if err := store.Append([]journal.Event{{Kind: journal.Define, Job: &stateOf(4096).Job}, confirm(0, 3000), data, confirm(3001, 4096)}); err != nil {
		t.Fatal(err)
	}
	found, err := ReadDataMap(store)
	if got := string(fit(picture(store.State(), found), 4)); err != nil || got != "00#0" {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestAPageFitsItsScreenAndHasNoRawEscapes(t *testing.T) {
	state, data := midway()
	process := &Process{Listen: "nbd+unix:///?socket=/j/export.sock", Progress: scheduler.Progress{
		BytesPerSecond: 5 * mib, Remaining: time.Hour, Bottleneck: "rate", Rate: 5 * mib, LastError: "source: \x1b]0;title\a said the server",
	}}
	s := written[Status](t, Take("/j", state, data, process), Brief)
	s.Next = ""
	for _, columns := range []int{20, 40, 59, 60, 80, 300} {
		page := s.Render(text.Screen{Columns: columns}, time.Now())
		for line := range strings.Lines(page) {
			if line = strings.TrimSuffix(line, "\n"); text.Width(line) > columns || text.Escape(line) != line {
				t.Errorf("at %d columns: %q", columns, line)
			}
		}
	}
	page := s.Render(text.Screen{}, time.Now())
	for _, want := range []string{"serving", "25.0%", "ETA 1h00m", "the rate cap", "0 clients", "8192 bytes at 4194304", "said the server"} {
		if !strings.Contains(page, want) {
			t.Errorf("no %q in\n%s", want, page)
		}
	}
}

func TestASecretIsNeitherKeptNorRunnable(t *testing.T) {
	endpoint, err := transport.ParseEndpoint([]string{"[", "nbdkit", "ssh", "password=hunter2", "]"})
	if err != nil {
		t.Fatal(err)
	}
	state := stateOf(1)
	words := endpoint.Address()
	state.Job.Disks[0].Words = words
	if _, err := transport.ParseEndpoint(words); err == nil || !words.Withheld() {
		t.Errorf("%q could be run", words)
	}
	if next := NextCommand("/j", state, ""); strings.Contains(next, "hunter2") || !strings.HasSuffix(next, "--source '[ nbdkit ssh password=*** ]'") {
		t.Errorf("next is %s", next)
	}
	plain := []string{"[", "qemu-nbd", "my disk", "]"}
	if got, _ := text.Split(MoveFlag(transport.Source, plain)[1]); !reflect.DeepEqual(got, plain) {
		t.Errorf("the flag reads back as %q", got)
	}
}
