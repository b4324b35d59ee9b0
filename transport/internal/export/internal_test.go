package export

import (
	"testing"
	"time"

	"nbdcpy/transport/internal/driver"
)

// What the external tests need to know and to reach.
var ErrHungUp = errHungUp

func SetDisconnectDeadline(d driver.Driver, at time.Duration) { d.(*export).disconnect.deadline = at }

func FirstPortableConn(d driver.Driver) Conn {
	return d.(*export).links[0].wire.(*portableWire).socket.Conn
}

func TestDoubtBecomesDeathOnlyIfNothingIsHeardForTwoRetransmissionTimes(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		heard func(now time.Duration) time.Duration
		dead  bool
	}{
		"silent": {func(now time.Duration) time.Duration { return now }, true},
		"lossy":  {func(now time.Duration) time.Duration { return now % (500 * ms) }, false},
	} {
		var d doubt
		died := false
		for now := 1000 * ms; now < 9000*ms; now += 100 * ms {
			d.update(now, true, c.heard(now), 300*ms)
			if died = died || d.dead; died && now <= 1600*ms {
				t.Fatalf("%s: dead at %v", name, now)
			}
		}
		if died != c.dead {
			t.Errorf("%s: dead: %v", name, died)
		}
	}
}
