package link

import (
	"errors"
	"io"
	"math/rand/v2"
	"syscall"
	"testing"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

func connected(t *testing.T) *Link {
	l := New(transport.Destination, &turn.Turn{Now: time.Unix(1, 0)}, rand.New(rand.NewPCG(1, 0)))
	l.Begin(Terms{Needed: true, Timeout: 30 * time.Second}, &journal.Link{})
	reconnect(t, &l)
	return &l
}

func reconnect(t *testing.T, l *Link) {
	t.Helper()
	l.turn.Now = l.turn.Now.Add(maxBackoff)
	l.Tend(transport.Health{}, true, false)
	if !l.Connected(&transport.Info{Size: 100, MaxRequest: 1 << 25, MaxSpan: 1 << 31}) {
		t.Fatal("it did not ask to connect")
	}
}

func TestOnlyTheJobsDiskIsAccepted(t *testing.T) {
	page := journal.Witness{Bytes: journal.Span{End: 1}, Sum: block.Sum([]byte{1})}
	for name, c := range map[string]struct {
		expected Expected
		read     byte
		excused  bool
		ready    bool
	}{
		"the same":       {Expected{Disk: journal.Disk{Size: 100}, BySize: true, Witnesses: []journal.Witness{page}}, 1, false, true},
		"grown":          {Expected{Disk: journal.Disk{Size: 99}, BySize: true}, 0, false, false},
		"allowed growth": {Expected{Disk: journal.Disk{Size: 99}, BySize: true, MayGrow: true}, 0, false, true},
		"shrunk":         {Expected{Disk: journal.Disk{Size: 101}, BySize: true, MayGrow: true}, 0, false, false},
		"changed":        {Expected{Witnesses: []journal.Witness{page}}, 2, false, false},
		"known damage":   {Expected{Witnesses: []journal.Witness{page}}, 2, true, true},
		"all damage":     {Expected{Witnesses: []journal.Witness{page, page, page}}, 2, true, false},
	} {
		l := connected(t)
		for _, w := range l.Check(c.expected) {
			l.Witnessed(w, []byte{c.read}, nil, c.excused)
		}
		if l.Ready() != c.ready || errors.Is(l.turn.Halting, turn.ErrDiffers) == c.ready || l.turn.NoWrites == c.ready {
			t.Errorf("%s: ready %v, %v", name, l.Ready(), l.turn.Halting)
		}
	}
}

func TestAServerThatKeepsBreakingTheProtocolEndsThePlan(t *testing.T) {
	l := connected(t)
	for i := range maxViolations {
		if l.Check(Expected{}); l.turn.Halting != nil || !l.Lost(transport.ErrProtocol) {
			t.Fatalf("violation %d: %v", i, l.turn.Halting)
		}
		reconnect(t, l)
	}
	if !errors.Is(l.turn.Halting, turn.ErrUnfinished) {
		t.Error(l.turn.Halting)
	}
}

func TestWhatAServerRefusesHoldsForItsGeneration(t *testing.T) {
	l := connected(t)
	if l.TooLong(transport.Zero, 64<<20, syscall.EIO) || !l.TooLong(transport.Zero, 64<<20, syscall.EOVERFLOW) ||
		l.Longest(transport.Zero) != 32<<20 || l.Longest(transport.Write) != 1<<25 {
		t.Errorf("zeroes of %d and writes of %d", l.Longest(transport.Zero), l.Longest(transport.Write))
	}
	l.Lost(io.EOF)
	if reconnect(t, l); l.Longest(transport.Zero) != 1<<31 {
		t.Error("the limit has outlived its server")
	}
}

func TestAServerThatAnswersPingsIsOnlySlowAndADeadNetworkIsNotWaitedFor(t *testing.T) {
	l := connected(t)
	l.Check(Expected{})
	l.Sent(transport.Zero)
	for waited := time.Duration(0); waited < 9*l.Timeout; waited += time.Second {
		l.turn.Now, l.Health.Quiet = l.turn.Now.Add(time.Second), l.Health.Quiet+time.Second
		if l.TimedOut(); !l.Ready() {
			t.Fatalf("dropped after %v", waited)
		}
		if l.PingDue() {
			l.Sent(transport.Read)
			l.Answered(transport.Read, true)
			l.Health.Quiet = 0
		}
	}
	l.Health.Dead = true
	if slow := l.TimedOut(); slow || l.Ready() {
		t.Errorf("taken for slow: %v; ready: %v", slow, l.Ready())
	}
}

func TestAnOutageOfErrorsEndsAfterTenTimeoutsUnlessItIsToLastForEver(t *testing.T) {
	for _, forever := range []bool{false, true} {
		for _, starts := range []bool{false, true} {
			l := connected(t)
			l.Worked, l.Forever = true, forever
			l.Check(Expected{})
			began, waits := l.turn.Now, l.WaitOut(syscall.EIO, false)
			for waits && l.turn.Now.Sub(began) < time.Hour {
				l.Lost(transport.ErrRejected)
				l.Tend(transport.Health{}, true, false)
				l.turn.Now = l.turn.Now.Add(maxOutagePause)
				if waits = l.turn.Halting == nil; waits && starts {
					reconnect(t, l)
					l.Check(Expected{})
					waits = l.WaitOut(syscall.EIO, false)
				}
			}
			if waited := l.turn.Now.Sub(began); waits != forever || waited < 10*l.Timeout || !forever && waited > 11*l.Timeout {
				t.Errorf("for ever %v, its server starts %v: waited %v", forever, starts, waited)
			}
		}
	}
}

func TestAHelperThatMissesAFileIsTriedForOneTimeout(t *testing.T) {
	l := connected(t)
	l.Known = true
	l.Check(Expected{})
	l.Lost(io.EOF)
	began := l.turn.Now
	for l.turn.Halting == nil && l.turn.Now.Sub(began) < time.Hour {
		l.turn.Now = l.turn.Now.Add(maxBackoff)
		l.Tend(transport.Health{}, true, false)
		l.Lost(errors.Join(transport.ErrRejected, transport.ErrCrashed, syscall.ENOMEDIUM))
	}
	if waited := l.turn.Now.Sub(began); waited < l.Timeout || waited > l.Timeout+2*maxBackoff || !errors.Is(l.turn.Halting, transport.ErrUnusable) {
		t.Errorf("after %v: %v", waited, l.turn.Halting)
	}
}
