package export

import (
	"testing"
	"time"

	"nbdcpy/transport/internal/driver"
)

// What the external tests need to know and to reach.
var ErrHungUp = errHungUp

func SetDisconnectDeadline(d driver.Driver, at time.Duration) { d.(*export).disconnect.deadline = at }

func PassTime(d driver.Driver, by time.Duration) { d.(*export).gen.Loop.Clock += by }
func Links(d driver.Driver) int                  { return len(d.(*export).links) }
func Dialling(d driver.Driver) bool              { return d.(*export).joining > 0 }
func Probing(d driver.Driver) bool               { return d.(*export).probing() }
func DialOneByOne(d driver.Driver)               { d.(*export).client.reached = "" }
func AgeTrail(d driver.Driver)                   { d.(*export).client.trail.at = time.Now().Add(-2 * trailLife) }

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
