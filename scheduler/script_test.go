package scheduler

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/clients"
	"nbdcpy/transport"
)

const testBlock = 64 << 10

// script steps a machine by hand. Each verb is one turn, and returns the
// operations that came of it, such as "read 0, flush".
type script struct {
	t       *testing.T
	m       *machine
	in      input
	info    transport.Info
	pending []transport.Op
	events  []journal.Event
	result  error
	done    bool
}

func newScript(t *testing.T, blocks int64, adjust func(*Tuning, *Plan)) *script {
	size := blocks * testBlock
	tuning := Tuning{Retries: 5, Timeout: 30 * time.Second, Checkpoint: time.Second, Sparse: AutoSparse, WriteQueueBytes: 1 << 20}
	plan := Plan{Mode: Copy, Sides: [2]Scrutiny{BySize, BySize}}
	plan.Blocks.Set(journal.Span{End: blocks}, true)
	if adjust != nil {
		adjust(&tuning, &plan)
	}
	state := &journal.State{}
	state.Apply(&journal.Event{Kind: journal.Define, Job: &journal.Job{
		Length: size, BlockSize: testBlock, Pass: 1, Prepared: true, Disks: [2]journal.Disk{{Size: size}, {Size: size}},
	}})
	s := &script{t: t, m: newMachine(tuning, make([]byte, 256*testBlock), 1), in: input{now: time.Unix(1, 0), rate: tuning.Rate}}
	s.info = transport.Info{Size: size, MinBlock: 1, MaxRequest: 1 << 25, MaxSpan: 1 << 31, CanFlush: true, CanZero: true}
	s.m.begin(s.in.now, plan, state, func(int64) (int64, journal.Sum, error) { return math.MaxInt64, journal.Sum{}, nil })
	s.want(s.turn(), "connect source, connect destination")
	return s
}

func describe(op transport.Op) string {
	switch op.Kind {
	case transport.Connect:
		return "connect " + op.Side.String()
	case transport.Drop:
		return "drop " + op.Side.String()
	case transport.Flush:
		return "flush"
	case transport.Stat:
		return "stat " + op.Side.String()
	case transport.Sum:
		return "sum " + op.Side.String()
	case transport.Release:
		return "release " + op.Side.String()
	case transport.Read:
		if op.Side == transport.Destination {
			return fmt.Sprint("read back ", op.Offset/testBlock)
		}
		return fmt.Sprint("read ", op.Offset/testBlock)
	default:
		return fmt.Sprint("write ", op.Offset/testBlock)
	}
}

func (s *script) turn(completions ...transport.Completion) string {
	s.in.completions = completions
	s.m.step(&s.in)
	out := &s.m.turn
	s.in.requests = nil
	var names []string
	for _, op := range out.Ops {
		if names = append(names, describe(op)); op.Kind < transport.Connect || op.Kind == transport.Stat || op.Kind == transport.Sum {
			s.pending = append(s.pending, op)
		}
	}
	s.m.clients.Answer()
	s.events, s.done, s.result = append(s.events, out.Events...), s.m.done, s.m.result
	out.Clear()
	return strings.Join(names, ", ")
}

func (s *script) want(got, want string) {
	s.t.Helper()
	if got != want {
		s.t.Fatalf("operations: %q, want %q", got, want)
	}
}

func (s *script) connect(sides ...transport.Side) string {
	var completions []transport.Completion
	for _, side := range sides {
		completions = append(completions, transport.Completion{Event: transport.Connected, Side: side, Info: &s.info})
	}
	return s.turn(completions...)
}

func (s *script) lose(side transport.Side, cause error) string {
	s.pending = slices.DeleteFunc(s.pending, func(op transport.Op) bool { return op.Side == side })
	return s.turn(transport.Completion{Event: transport.Lost, Side: side, Err: cause})
}

// answer completes an operation. A read gets bytes that are all 1.
func (s *script) answer(name string, err error) string {
	s.t.Helper()
	i := slices.IndexFunc(s.pending, func(op transport.Op) bool { return describe(op) == name })
	if i < 0 {
		s.t.Fatalf("%q is not outstanding", name)
	}
	return s.turn(s.complete(i, err))
}

func (s *script) complete(i int, err error) transport.Completion {
	op := s.pending[i]
	s.pending = slices.Delete(s.pending, i, i+1)
	if op.Kind == transport.Read {
		op.Buf[0] = 1
		for n := 1; n < len(op.Buf); n *= 2 {
			copy(op.Buf[n:], op.Buf[:n])
		}
	}
	c := transport.Completion{Side: op.Side, Tag: op.Tag, Err: err}
	if op.Kind == transport.Stat {
		c.Stamp = new(s.info.Stamp)
	}
	return c
}

func (s *script) sync() string {
	s.in.synced = s.m.turn.Appended
	return s.turn()
}

func (s *script) wait(d time.Duration) string {
	s.in.now = s.in.now.Add(d)
	return s.turn()
}

func (s *script) ask(r *Request) (ops string, answered *bool) {
	answered = new(bool)
	r.Length, r.Done = int64(len(r.Buf)), func(*Request) { *answered = true }
	s.in.requests = []*clients.Request{r.internal()}
	return s.turn(), answered
}

func (s *script) wantConfirmed(blocks int64) {
	s.t.Helper()
	if got := s.m.ledger.State.ConfirmedBytes() / testBlock; got != blocks {
		s.t.Fatalf("%d blocks are confirmed, want %d", got, blocks)
	}
}

// untilFlush takes a job of one block as far as its flush.
func (s *script) untilFlush() {
	s.t.Helper()
	s.want(s.connect(transport.Source, transport.Destination), "read 0")
	s.want(s.sync(), "")
	s.want(s.answer("read 0", nil), "write 0")
	s.want(s.answer("write 0", nil), "flush")
}
