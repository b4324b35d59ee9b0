package journal

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const memDir = "/job"

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func seeded(seed int) *rand.Rand { return rand.New(rand.NewPCG(uint64(seed), 1)) }

func testJob(blocks int64) *Job {
	return &Job{
		ID: "id", Created: time.Unix(1, 2), Dir: "/d", Length: blocks * BlockSize, BlockSize: BlockSize, Pass: 1, Prepared: true,
		Disks:   [2]Disk{{Words: []string{"a"}, Name: "A", Size: -1}, {Words: []string{"b", "c"}, Name: "B", Size: 7}},
		Options: map[string]string{"k": "v", "a": ""},
	}
}

func define(blocks int64) []Event { return []Event{{Kind: Define, Job: testJob(blocks)}} }

func copied(r *rand.Rand, blocks Span) []Event {
	sums := make([]Sum, blocks.Len())
	for i := range sums {
		sums[i] = Sum{r.Uint64(), r.Uint64()}
	}
	return []Event{{Kind: Claim, Span: blocks}, {Kind: Confirm, Span: blocks, Content: Summed, Sums: sums}}
}

func openOn(filesystem vfs.FS, mode access) (*Store, error) {
	folder, err := OnFS(filesystem, memDir)
	if err != nil {
		return nil, err
	}
	if mode == createNew {
		return folder.Create()
	}
	return folder.open(mode)
}

func mustOpenOn(t testing.TB, filesystem vfs.FS, mode access) *Store {
	t.Helper()
	s, err := openOn(filesystem, mode)
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func commit(t testing.TB, s *Store, events []Event) {
	t.Helper()
	must(t, s.Append(events))
	must(t, s.Sync())
}

// createIn makes a job in a real folder. Its store is open until done is called.
func createIn(t testing.TB, dir string, blocks int64) (s *Store, done func()) {
	t.Helper()
	folder, err := Acquire(dir, true)
	must(t, err)
	s, err = folder.Create()
	must(t, err)
	commit(t, s, define(blocks))
	return s, func() { must(t, errors.Join(s.Close(), folder.Close())) }
}

// model is what a journal should hold: the fold, and checksums in a plain array.
type model struct {
	state State
	sums  [modelBlocks]Sum
}

const modelBlocks = 3 * pageBlocks

func (m *model) apply(events []Event) {
	for _, e := range events {
		switch e.Kind {
		case Define:
			clear(m.sums[e.Job.Blocks().End:])
		case Claim, Own, Confirm:
			clear(m.sums[e.Span.Start:e.Span.End])
			copy(m.sums[e.Span.Start:], e.Sums)
		default:
		}
		m.state.Apply(&e)
	}
}

// describe spells out a state, without the help of the codec.
func describe(s *State, sums *[modelBlocks]Sum) string {
	var b strings.Builder
	fmt.Fprintln(&b, s.Job, s.Course, s.Summary, s.Witnesses, s.History, s.confirmedBlocks)
	fmt.Fprintln(&b, runsOf(&s.Marks), runsOf(&s.Verdicts), runsOf(&s.Bad), runsOf(&s.Rescued), runsOf(&s.stages))
	for block, sum := range sums {
		if sum != (Sum{}) {
			fmt.Fprintln(&b, block, sum.Hi, sum.Lo)
		}
	}
	return b.String()
}

func (m *model) String() string { return describe(&m.state, &m.sums) }

type spanValue[V any] struct {
	Span  Span
	Value V
}

func runsOf[V comparable](m *RangeMap[V]) (runs []spanValue[V]) {
	for span, value := range m.All() {
		runs = append(runs, spanValue[V]{span, value})
	}
	return runs
}

func contents(s *Store) (string, error) {
	var sums [modelBlocks]Sum
	for from := int64(0); ; {
		block, sum, err := s.NextSum(from)
		if err != nil || block == math.MaxInt64 {
			return describe(s.State(), &sums), err
		}
		sums[block], from = sum, block+1
	}
}

// reread opens a journal, describes it and closes it.
func reread(filesystem vfs.FS, mode access) (string, error) {
	s, err := openOn(filesystem, mode)
	if err != nil {
		return "", err
	}
	text, err := contents(s)
	return text, errors.Join(err, s.Close())
}

// randomBatch returns events of the given kinds, or of any, and applies them to m.
func (m *model) randomBatch(r *rand.Rand, kinds ...Kind) []Event {
	if m.state.Job.Pass == 0 {
		first := append(define(modelBlocks), Event{Kind: Steer, Course: &Course{}})
		m.apply(first)
		return first
	}
	var batch []Event
	for range 1 + r.IntN(4) {
		kind := Kind(1 + r.IntN(int(Steer)))
		if len(kinds) > 0 {
			kind = kinds[r.IntN(len(kinds))]
		}
		batch = append(batch, randomEvent(r, kind, m.state.Job))
		m.apply(batch[len(batch)-1:])
	}
	return batch
}

func randomEvent(r *rand.Rand, kind Kind, job Job) Event {
	start := r.Int64N(job.Blocks().End)
	e := Event{Kind: kind, Span: Span{start, min(start+1+r.Int64N(1<<r.IntN(10)), job.Blocks().End)}}
	switch kind {
	case Define:
		job.Pass += uint32(r.IntN(4) / 3)
		job.Length = modelBlocks*BlockSize - r.Int64N(100*BlockSize)
		e.Job = &job
	case Transition:
		e.Stage = Stage(r.IntN(int(Written) + 1))
	case Confirm:
		if e.Content = Summed; r.IntN(5) == 0 {
			e.Content = Cloned
		} else if r.IntN(4) > 0 {
			e.Sums = copied(r, e.Span)[1].Sums
			e.Sums[r.IntN(len(e.Sums))] = Sum{}
		}
	case Attest:
		e.Witness = Witness{Span{start * BlockSize, start*BlockSize + 4096}, Sum{Lo: r.Uint64N(4)}}
		e.Changed = r.IntN(2) == 0
	case Unreadable:
		e.Span, e.Errno = job.Bytes(e.Span), syscall.Errno(r.IntN(3))
	case Check:
		e.Verdict = Verdict(r.IntN(4))
	case Tally:
		e.Summary = &Summary{ReadBytes: r.Int64(), Volatile: r.IntN(2) == 0, Error: fmt.Sprint(start), Links: [2]Link{{"uring", 2, start}}}
	case Steer:
		e.Course = &Course{Stage: JobStage(r.IntN(3)), Used: r.IntN(2) == 0, Check: Order{Asked: r.IntN(2) == 0}}
		if r.IntN(2) == 0 {
			e.Course.Sync = Order{Asked: true, Disks: [2]Disk{{Name: "n", Words: []string{"w"}}}, Bitmap: fmt.Sprint(start)}
			e.Course.Stamps[1] = Stamp{"id", start, r.Int64()}
		}
	case Remark:
		e.Note = &Note{Time: time.Unix(start+1, 0), Topic: "warning", Text: fmt.Sprint(r.Int())}
	default:
	}
	return e
}
