package scheduler

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"syscall"
	"testing"
	"time"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

const (
	firstBackoff = 20 * time.Millisecond
	maxBackoff   = 2 * time.Second
)

func TestABlockPassesThroughItsStatesAndIsConfirmedByTheFlush(t *testing.T) {
	s := newScript(t, 1, nil)
	sent := func() {
		s.turn(transport.Completion{Event: transport.Sent, Side: s.pending[0].Side, Tag: s.pending[0].Tag})
	}
	s.want(s.connect(source, destination), "read 0")
	sent()
	s.want(s.answer("read 0", nil), "") // its claim is not durable yet
	s.want(s.sync(), "write 0")
	sent()
	s.want(s.answer("write 0", nil), "flush")
	s.wantConfirmed(0)
	s.answer("flush", nil)
	s.wantConfirmed(1)

	var stages []journal.Stage
	for _, e := range s.events {
		if e.Kind == journal.Transition {
			stages = append(stages, e.Stage)
		}
	}
	want := []journal.Stage{journal.Requesting, journal.Reading, journal.Writing, journal.Confirming, journal.Written}
	if !slices.Equal(stages, want) || !s.done || s.result != nil {
		t.Errorf("stages %v, done %v: %v", stages, s.done, s.result)
	}
}

func TestALostDestinationHasItsUnconfirmedWritesCopiedAgain(t *testing.T) {
	s := newScript(t, 1, nil)
	s.untilFlush()
	s.want(s.lose(destination, io.EOF), "")
	s.want(s.wait(firstBackoff), "connect destination")
	s.want(s.connect(destination), "read 0")
	s.wantConfirmed(0)
}

func TestAFailedFlushConfirmsNothing(t *testing.T) {
	s := newScript(t, 1, nil)
	s.untilFlush()
	s.want(s.answer("flush", syscall.EIO), "read 0")
	s.want(s.answer("read 0", nil), "write 0")
	s.wantConfirmed(0)
}

func TestAFlushDoesNotCoverAWriteAcknowledgedAfterIt(t *testing.T) {
	s := newScript(t, 2, nil)
	s.want(s.connect(source, destination), "read 0")
	s.sync()
	s.want(s.answer("read 0", nil), "read 1, write 0")
	s.answer("read 1", nil)
	s.want(s.answer("write 0", nil), "write 1")
	s.want(s.wait(time.Second), "flush")
	s.answer("write 1", nil)
	s.want(s.answer("flush", nil), "flush")
	s.wantConfirmed(1)
}

func TestTheSourcesLastStampFollowsTheReadsOfAReplay(t *testing.T) {
	s := newScript(t, 1, nil)
	s.info.Stamp = transport.Stamp{ID: "file", Modified: 1}
	s.m.ledger.State.Course.Stamps[source] = journal.Stamp(s.info.Stamp)
	s.want(s.connect(source, destination), "stat source, read 0")
	s.answer("stat source", nil)
	s.sync()
	s.answer("read 0", nil)
	s.want(s.answer("write 0", nil), "flush")
	s.info.Stamp.Modified++
	s.want(s.answer("flush", syscall.EIO), "read 0")
	s.answer("read 0", nil)
	s.answer("write 0", nil)
	s.wait(100 * time.Millisecond)
	s.answer("flush", nil)
	s.want(s.turn(), "stat source")
	s.answer("stat source", nil)
	if !errors.Is(s.m.turn.Halting, ErrDiffers) {
		t.Errorf("result: %v", s.m.turn.Halting)
	}
}

func TestPatienceGrowsForAFlushThatIsHonestlySlow(t *testing.T) {
	s := newScript(t, 1, nil)
	s.untilFlush()
	quiet := func(d time.Duration) string {
		s.in.health[destination].Quiet = d
		defer func() { s.in.health[destination].Quiet = 0 }()
		return s.wait(d)
	}
	s.want(quiet(30*time.Second), "drop destination")
	s.lose(destination, io.EOF)
	s.wait(time.Second)
	s.connect(destination)
	s.answer("read 0", nil)
	s.want(s.answer("write 0", nil), "flush")
	s.want(quiet(80*time.Second), "read back 0") // a ping
	s.answer("flush", nil)
	s.wantConfirmed(1)
}

func TestHoursOfOutageAreWaitedOutWithBoundedBackoff(t *testing.T) {
	s := newScript(t, 1, nil)
	s.connect(destination)
	for range 5 * time.Hour / maxBackoff {
		s.want(s.lose(source, syscall.ECONNREFUSED), "")
		s.want(s.wait(maxBackoff), "connect source")
	}
	s.want(s.connect(source), "read 0")
	if len(s.events) > 10 {
		t.Errorf("the outage left %d events", len(s.events))
	}
}

func TestGivingUpLeavesTheJobUnfinished(t *testing.T) {
	s := newScript(t, 1, func(tuning *Tuning, _ *Plan) { tuning.GiveUpAfter = time.Minute })
	s.connect(source)
	s.lose(destination, syscall.ECONNREFUSED)
	if s.wait(59 * time.Second); s.done {
		t.Fatal("gave up early")
	}
	if s.wait(time.Second); !errors.Is(s.result, ErrUnfinished) || !errors.Is(s.result, syscall.ECONNREFUSED) {
		t.Errorf("result: %v", s.result)
	}
}

// served returns a lazy export of two blocks, of which the first belongs to clients.
func served(t *testing.T) *script {
	s := newScript(t, 2, func(_ *Tuning, plan *Plan) { plan.Mode, plan.Lazy = Serve, true })
	s.info.Identity.Basis = transport.ByAddress
	s.connect(source, destination)
	s.ask(&Request{Command: Write, Buf: bytes.Repeat([]byte{1}, testBlock)})
	s.want(s.sync(), "write 0") // covered whole, so not fetched
	s.want(s.answer("write 0", nil), "flush")
	s.answer("flush", nil)
	s.sync()
	return s
}

func TestAReadSeesAWriteThatLandsAndIsReleasedWhileItIsInFlight(t *testing.T) {
	s := served(t)
	ops, _ := s.ask(&Request{Command: Write, Offset: 1, Buf: []byte{9}})
	s.want(ops, "write 0")
	read := &Request{Command: Read, Buf: make([]byte, 3)}
	ops, answered := s.ask(read)
	s.want(ops, "read back 0")
	s.answer("write 0", nil)
	s.want(s.wait(time.Second), "flush")
	s.answer("flush", nil)
	s.answer("read back 0", nil) // with the bytes from before the write
	if !*answered || !bytes.Equal(read.Buf, []byte{1, 9, 1}) || s.m.clients.Draining() {
		t.Errorf("read %v, answered %v", read.Buf, *answered)
	}
}

func TestDifferentDataIsHeldBackAfterAWriteWasLostInFlight(t *testing.T) {
	s := served(t)
	s.ask(&Request{Command: Write, Buf: []byte{2}})
	s.lose(destination, io.EOF)
	s.wait(time.Second)
	s.want(s.connect(destination), "write 0") // the same data may go at once
	s.answer("write 0", nil)
	ops, _ := s.ask(&Request{Command: Write, Buf: []byte{3}})
	s.want(ops, "")
	s.want(s.wait(28*time.Second), "")
	s.want(s.wait(time.Second), "write 0")
}

func TestABlockIsFetchedOnceHoweverManyWaitForIt(t *testing.T) {
	s := served(t)
	ops, first := s.ask(&Request{Command: Read, Offset: testBlock, Buf: make([]byte, 1)})
	s.want(ops, "read 1")
	ops, second := s.ask(&Request{Command: Read, Offset: testBlock + 1, Buf: make([]byte, 1)})
	s.want(ops, "")
	if s.answer("read 1", nil); !*first || !*second {
		t.Error("the reads were not answered from the fetch")
	}
}
