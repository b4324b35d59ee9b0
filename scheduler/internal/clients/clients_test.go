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

// export returns the clients of two blocks that are both owed.
func export() *Clients {
	now, state := &turn.Turn{Now: time.Unix(1, 0)}, &journal.State{}
	state.Apply(&journal.Event{Kind: journal.Define, Job: &journal.Job{Length: 2 * size, BlockSize: size, Pass: 1}})
	config := ledger.Config{State: state, Writes: true, Clients: true}
	config.Blocks.Set(journal.Span{End: 2}, true)
	to := link.New(transport.Destination, now, nil)
	to.Check(link.Expected{})
	c := &Clients{Config: Config{Turn: now, Ledger: ledger.New(now, config), Table: new(table.Table), Destination: &to, QueueBytes: 2 * size}}
	c.Table.Carve(make([]byte, 4*size), size)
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

func TestAWriteIsReadBackAtOnceAndFlushedOnlyWithTheJournal(t *testing.T) {
	c, got := export(), make([]byte, 2)
	if !*c.ask(Write, 0, bytes.Repeat([]byte{7}, size)) || !*c.ask(Read, 5, got) || got[1] != 7 || len(c.Fetch)+len(c.Send) > 0 {
		t.Fatalf("read %v, fetching %v, sending %d before the claim", got, c.Fetch, len(c.Send))
	}
	flushed := c.ask(Flush, 0, nil)
	c.sync()
	c.EndWrite(c.Send[0])
	c.Rewind()
	if c.turn(); len(c.Send) != 1 {
		t.Fatal("the write is not sent again to a destination that lost it")
	}
	c.EndWrite(c.Send[0])
	c.BeginFlush()
	c.Flushed()
	if c.turn(); *flushed {
		t.Error("the flush is answered before the journal says whose the block is")
	}
	if c.sync(); !*flushed || !c.Idle() {
		t.Error("the flush is not answered")
	}
}

func TestAPartialWriteWaitsForItsBlockAndAFullQueueMakesWritersWait(t *testing.T) {
	c := export()
	if *c.ask(Write, size+1, []byte{1}) || !slices.Equal(c.Fetch, []int64{1}) || c.BackgroundSlots() != 0 {
		t.Errorf("fetching %v", c.Fetch)
	}
	whole := make([]byte, size)
	first, second, third := *c.ask(Write, 0, whole), *c.ask(Write, 0, whole), *c.ask(Write, 0, whole)
	if !first || !second || third {
		t.Errorf("%d bytes are queued", c.QueuedBytes)
	}
}
