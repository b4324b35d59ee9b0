package clients

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/ledger"
	"nbdcpy/scheduler/internal/link"
	"nbdcpy/scheduler/internal/table"
	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

const size = 16 << 10

var (
	stockServer = transport.Info{Identity: transport.Identity{Basis: transport.ByAddress}}
	helper      = transport.Info{ID: "inode:1:2", Identity: transport.Identity{Basis: transport.ByInode}}
)

// export returns the clients of two blocks, which are owed unless history has confirmed them.
func export(destination transport.Info, history ...journal.Event) *Clients {
	now, state := &turn.Turn{Now: time.Unix(1, 0)}, &journal.State{}
	state.Apply(&journal.Event{Kind: journal.Define, Job: &journal.Job{Length: 2 * size, BlockSize: size, Pass: 1}})
	config := ledger.Config{State: state, Writes: true, Clients: true}
	config.Blocks.Set(journal.Span{End: 2}, true)
	for _, e := range history {
		state.Apply(&e)
		config.Blocks.Clear(e.Span)
	}
	to := link.New(transport.Destination, now, nil)
	to.Check(link.Expected{})
	to.Info = destination
	c := &Clients{Config: Config{Turn: now, Ledger: ledger.New(now, config), Table: new(table.Table), Destination: &to, QueueBytes: 2 * size}}
	c.Table.Carve(make([]byte, 8*size), size)
	c.sync()
	return c
}

func (c *Clients) ask(command Command, offset int64, buf []byte) (answered *bool) {
	answered = new(bool)
	c.turn(&Request{Command: command, Bytes: journal.Span{Start: offset, End: offset + int64(len(buf))}, Buf: buf, Done: func(r *Request) { *answered = r.Err == nil }})
	return answered
}

func (c *Clients) turn(arrived ...*Request) {
	c.Step(arrived)
	c.Answer()
}

func (c *Clients) sync() {
	c.Turn.Synced = c.Turn.Gate()
	c.turn()
}

// acknowledge ends the one write that the last turn has sent.
func (c *Clients) acknowledge() {
	c.EndWrite(c.Send[0])
	c.Table.Close(c.Send[0])
	c.turn()
}

func (c *Clients) flush() {
	c.Ledger.BeginFlush(0, true, true)
	c.BeginFlush()
	c.Ledger.Flushed()
	c.Flushed()
	c.turn()
}

func confirmed(content journal.Content) journal.Event {
	return journal.Event{Kind: journal.Confirm, Span: journal.Span{End: 1}, Content: content}
}

func TestWritesToAReplacedBlockAreAnsweredOnlyWithAFlushAndTheJournal(t *testing.T) {
	c, got := export(stockServer), make([]byte, 2)
	whole := c.ask(Write, 0, bytes.Repeat([]byte{7}, size))
	if !*c.ask(Read, 5, got) || got[1] != 7 || len(c.Fetch)+len(c.Send) > 0 {
		t.Fatalf("read %v, fetching %v, sending %d before the claim", got, c.Fetch, len(c.Send))
	}
	part := c.ask(Write, 1, []byte{8})
	c.sync()
	c.acknowledge()
	if c.acknowledge(); *whole || *part || !c.Hurry {
		t.Fatalf("before the flush: answered %v and %v, hurry %v", *whole, *part, c.Hurry)
	}
	if c.flush(); *whole || *part {
		t.Error("a write is answered before the journal says whose the block is")
	}
	if c.sync(); !*whole || !*part || !c.Idle() {
		t.Error("the writes are not answered")
	}
}

func TestAWriteWaitsForAFlushOnlyIfTheServerDiesWithUs(t *testing.T) {
	for name, to := range map[string]struct {
		info  transport.Info
		waits bool
	}{
		"stock server": {stockServer, false}, "file": {transport.Info{Medium: transport.File}, false},
		"image": {helper, true}, "command without a file": {transport.Info{}, true},
	} {
		c := export(to.info, confirmed(journal.Summed))
		answered := c.ask(Write, 1, []byte{1})
		if c.sync(); *answered {
			t.Errorf("%s: answered before it has the write", name)
		}
		if c.acknowledge(); *answered == to.waits || c.Hurry != to.waits {
			t.Errorf("%s: answered %v, hurry %v", name, *answered, c.Hurry)
		}
		if c.flush(); !*answered {
			t.Errorf("%s: never answered", name)
		}
	}
}

func TestAWriteThatIsSentAgainDoesNotUndoALaterAnsweredOne(t *testing.T) {
	c := export(stockServer, confirmed(journal.Foreign))
	c.ask(Zero, 0, make([]byte, 3))
	c.acknowledge()
	c.ask(Write, 1, []byte{2})
	c.acknowledge()
	c.Rewind()
	c.turn()
	if s := c.Send[0]; !bytes.Equal(s.At(s.Bytes), []byte{0, 2, 0}) || s.Data == 0 {
		t.Errorf("sent %v", s.At(s.Bytes))
	}
}

func TestUnansweredWritesHoldUpNoFlushAndAreNotAtRiskAndFailAtTheEnd(t *testing.T) {
	c := export(stockServer, confirmed(journal.Foreign))
	var outcomes []error
	c.turn(&Request{Command: Zero, Bytes: journal.Span{End: 1}, Done: func(r *Request) { outcomes = append(outcomes, r.Err) }})
	if !*c.ask(Flush, 0, nil) || c.AtRisk() != "" {
		t.Errorf("the flush waits, or %q are at risk", c.AtRisk())
	}
	c.Dismiss(nil)
	if c.Dismiss(nil); !slices.Equal(outcomes, []error{ErrShutdown}) {
		t.Errorf("the write ends in %v", outcomes)
	}
}

func TestAFlushAnswersForWhatAnEarlierProcessLeftUnflushed(t *testing.T) {
	for _, fails := range []bool{false, true} {
		c := export(stockServer, confirmed(journal.Foreign), journal.Event{Kind: journal.Tally, Summary: &journal.Summary{Unsettled: true}})
		flushed := c.ask(Flush, 0, nil)
		if *flushed || c.AtRisk() == "" {
			t.Error("the earlier writes are taken to be durable")
		}
		if fails {
			c.FlushFailed()
		}
		if c.flush(); *flushed == fails || !*c.ask(Flush, 0, nil) || c.AtRisk() != "" {
			t.Errorf("the destination's flush fails: %v; the client's succeeds: %v", fails, *flushed)
		}
	}
}

func TestAPartialWriteWaitsForItsBlockAndAFullQueueMakesWritersWait(t *testing.T) {
	c := export(stockServer)
	if *c.ask(Write, size+1, []byte{1}) || !slices.Equal(c.Fetch, []int64{1}) || c.BackgroundSlots() != 0 {
		t.Errorf("fetching %v", c.Fetch)
	}
	for range 3 {
		c.ask(Write, 0, make([]byte, size))
	}
	if c.QueuedBytes != 2*size {
		t.Errorf("%d bytes are queued", c.QueuedBytes)
	}
}
