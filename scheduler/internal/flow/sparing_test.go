package flow

import (
	"testing"
	"time"

	"nbdcpy/transport"
)

func TestANearSourceHasAConnectionForEachLargeRead(t *testing.T) {
	for name, c := range map[string]struct {
		latency            time.Duration
		serves             bool
		connections, reads int
	}{
		"quick":            {ms / 2, false, 4, 2},
		"slow":             {20 * ms, false, 8, 8},
		"quick, and serve": {ms / 2, true, 8, 8},
	} {
		f := connected(transport.Source, ms/10, 0)
		f.Gentle = c.serves
		for range 2 * warmUp / c.latency {
			f.link.Health.Connections = f.wanted
			f.exchange(transport.Read, f.BlockSize, c.latency)
		}
		reads := 0
		for ; reads < 100 && f.MayIssue(transport.Read, f.BlockSize, 0, false); reads++ {
			f.Sent(transport.Read, f.BlockSize, 0)
		}
		if f.wanted != c.connections || reads != c.reads {
			t.Errorf("%s: %d reads on %d connections, want %d on %d", name, reads, f.wanted, c.reads, c.connections)
		}
	}
}

func TestALocalSourceKeepsMoreConnectionsOnlyIfTheyAreFaster(t *testing.T) {
	for _, scales := range []bool{false, true} {
		f, most := connected(transport.Source, ms/10, 0), 0
		for end := f.turn.Now.Add(9 * time.Second); f.turn.Now.Before(end); {
			f.link.Health.Connections, most = f.wanted, max(most, f.wanted)
			var sent []Ticket
			for f.MayIssue(transport.Read, f.BlockSize, f.BlockSize, false) {
				sent = append(sent, f.Sent(transport.Read, f.BlockSize, f.BlockSize))
			}
			f.EndTurn()
			for i, ticket := range sent {
				if i == 0 || !scales {
					f.turn.Now = f.turn.Now.Add(ms / 2)
				}
				f.Ended(transport.Read, f.BlockSize, ticket, true)
			}
		}
		if most == localConnections || (f.proven > localConnections) != scales {
			t.Errorf("the server scales: %t; tried %d connections and kept %d", scales, most, f.proven)
		}
	}
}

func TestAShortTunnelCarriesOneRequestOnEachConnection(t *testing.T) {
	for name, c := range map[string]struct {
		handshake, tcp time.Duration
		singly         bool
	}{"short tunnel": {20 * ms, ms / 10, true}, "long tunnel": {100 * ms, ms / 10, false}, "link that has held": {20 * ms, 20 * ms, false}} {
		f := connected(transport.Destination, c.handshake, c.tcp)
		f.link.Health.Connections, f.link.Outstanding = f.wanted, f.wanted
		if shares := f.MayIssue(transport.Write, 4096, 0, false); f.Singly() != c.singly || shares == c.singly {
			t.Errorf("%s: singly is %v on %d connections, and a write may share one: %v", name, f.Singly(), f.wanted, shares)
		}
	}
}
