package flow

import (
	"testing"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/link"
	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

const ms = time.Millisecond

// connected returns a side after its first turn. As in the machine, Health follows Connected.
func connected(side transport.Side, handshake, tcp time.Duration) *Flow {
	now := &turn.Turn{Now: time.Unix(1, 0)}
	l := link.New(side, now, nil)
	l.Begin(link.Terms{Needed: true}, &journal.Link{})
	l.Tend(transport.Health{}, true, false)
	f := New(now, &l, Settings{})
	f.BlockSize = 1 << 20
	l.Connected(&transport.Info{RoundTrip: handshake, MaxConnections: 64})
	f.Connected()
	l.Check(link.Expected{})
	l.Health.RoundTrip = tcp
	f.EndTurn()
	return &f
}

func (f *Flow) exchange(kind transport.Kind, bytes int64, latency time.Duration) {
	ticket := f.Sent(kind, bytes, bytes)
	f.turn.Now = f.turn.Now.Add(latency)
	f.Ended(kind, bytes, ticket, true)
	f.EndTurn()
}

func TestABusyHostDoesNotPassForALink(t *testing.T) {
	for name, c := range map[string]struct {
		handshake, tcp time.Duration
		far, tunnelled bool
	}{
		"busy, on a Unix socket": {8 * ms, 0, false, false},
		"busy, on loopback":      {8 * ms, ms / 20, false, false},
		"a short link":           {3 * ms, 3 * ms, true, false},
		"a long link":            {100 * ms, 99 * ms, true, false},
		"a tunnel on loopback":   {100 * ms, ms / 20, true, true},
		"a tunnel on a socket":   {100 * ms, 0, true, true},
	} {
		f := connected(transport.Destination, c.handshake, c.tcp)
		f.link.Health.RoundTrip = 100 * c.tcp // a queue changes nothing
		if f.EndTurn(); f.far() != c.far || f.tunnelled() != c.tunnelled || (f.wanted > 1) != c.far {
			t.Errorf("%s: far %t, tunnelled %t, %d connections", name, f.far(), f.tunnelled(), f.wanted)
		}
	}
}

func TestOneQuickAnswerMakesUpForASlowHandshake(t *testing.T) {
	f := connected(transport.Destination, 80*ms, 0)
	if f.exchange(transport.Lock, 0, ms/100); !f.far() || f.wanted == 1 {
		t.Fatal("an operation that never left the engine has made the server near")
	}
	f.exchange(transport.Allocation, 0, 4*ms)
	f.exchange(transport.Read, 0, 90*ms)
	if size := f.Longest(transport.Write, f.BlockSize, false); f.far() || f.wanted != 1 || size != f.BlockSize {
		t.Errorf("far %t, %d connections, writes of %d bytes", f.far(), f.wanted, size)
	}
}
