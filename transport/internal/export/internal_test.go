package export

import (
	"testing"
	"time"

	"nbdcpy/nbd"
	"nbdcpy/transport/internal/driver"
)

// What the external tests need to know and to reach.
var ErrHungUp = errHungUp

func SetDisconnectDeadline(d driver.Driver, at time.Duration) { d.(*export).disconnect.deadline = at }

func FirstPortableConn(d driver.Driver) Conn {
	return d.(*export).links[0].wire.(*portableWire).socket.Conn
}

func TestConnectionsFollowTheRoundTripAndTheServersWord(t *testing.T) {
	for _, c := range []struct {
		source           bool
		configured, want int
		export           nbd.Export
	}{
		{true, 0, nearSourceConnections, nbd.Export{CanMultiConn: true}},
		{false, 0, nearDestinationConnections, nbd.Export{CanMultiConn: true, RoundTrip: nearRoundTrip / 2}},
		{false, 0, farConnections, nbd.Export{CanMultiConn: true, RoundTrip: time.Second}},
		{false, 7, 7, nbd.Export{CanMultiConn: true}},
		{false, 7, 1, nbd.Export{RoundTrip: time.Second}},
	} {
		if got := connectionsWanted(c.configured, c.source, c.export); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}
