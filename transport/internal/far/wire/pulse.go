package wire

import (
	"time"

	"nbdcpy/transport/internal/pace"
)

// PulseInterval is the longest that an end leaves a connection without a frame.
const PulseInterval = 250 * time.Millisecond

func flag(set bool) uint32 {
	if set {
		return 1
	}
	return 0
}

// NearPulse has the terms on which the far end is to send.
func NearPulse(terms pace.Terms) Header {
	return Header{Type: Pulse, Offset: terms.Limit, Unit: flag(terms.Yield)}
}

// Terms reads a NearPulse.
func (h Header) Terms() pace.Terms { return pace.Terms{Limit: h.Offset, Yield: h.Unit != 0} }

// FarPulse says how long the far end's endpoint has been silent, and at what pace it sends.
func FarPulse(quiet time.Duration, state pace.State) Header {
	return Header{Type: Pulse, Offset: state.Rate, Length: int64(quiet), Unit: flag(state.Holding)}
}

// Condition reads a FarPulse.
func (h Header) Condition() (quiet time.Duration, state pace.State) {
	return time.Duration(h.Length), pace.State{Rate: h.Offset, Holding: h.Unit != 0}
}
