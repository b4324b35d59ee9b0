package status

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"nbdcpy/cmd/internal/units"
	"nbdcpy/transport"
)

func when(condition bool, s string) string {
	if condition {
		return s
	}
	return ""
}

// join lists the parts that are not empty.
func join(parts ...string) string {
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), ", ")
}

// Share says how much is confirmed.
func (s *Status) Share() string {
	if s.Streaming {
		return units.Bytes(s.ConfirmedBytes) + " of a stream"
	}
	return join(fmt.Sprintf("%.1f%%, %s of %s", s.Percent, units.Bytes(s.ConfirmedBytes), units.Bytes(s.SizeBytes)),
		when(s.Pass > 1, fmt.Sprintf("pass %d", s.Pass)))
}

// WorkPercent is how far the present activity has come.
func (s *Status) WorkPercent() float64 {
	if s.Live != nil {
		return s.Live.WorkPercent
	}
	return s.Percent
}

// Headline says how far the present activity has come, and which it is.
func (s *Status) Headline() string {
	switch {
	case s.Checking():
		return fmt.Sprintf("%.1f%% of %s %s", s.WorkPercent(), units.Bytes(s.Live.TotalBytes), activities[s.Live.Activity])
	case s.Streaming:
		return units.Bytes(s.ConfirmedBytes) + " confirmed"
	case s.Live != nil:
		return fmt.Sprintf("%.1f%% of %s copied", s.WorkPercent(), units.Bytes(s.SizeBytes))
	}
	return fmt.Sprintf("%.1f%% of %s confirmed", s.Percent, units.Bytes(s.SizeBytes))
}

// Waiting says which sides are waited for, why and for how long, or returns "".
func (s *Status) Waiting(now time.Time) string {
	var waits []string
	for i, side := range []*Side{&s.Source, &s.Destination} {
		if side.LinkError != "" {
			waits = append(waits, fmt.Sprintf("%s: %s, for %s", transport.Side(i), side.LinkError, units.Elapsed(now.Sub(side.LinkSince).Round(time.Second))))
		}
	}
	return strings.ReplaceAll(strings.Join(waits, "; "), ".0s", "s")
}

// Path gives the round trip, loss and connections of a side that is across a link, or "".
func (s *Side) Path() string {
	const near = 0.002
	if s.Link != "connected" || s.RoundTripSeconds < near {
		return ""
	}
	return fmt.Sprintf("%.0f ms, %.1f%% loss, %s", 1000*s.RoundTripSeconds, 100*s.Loss, units.Count(s.Connections, "connection"))
}

// Speed gives the rate and the time left, or says what is waited for.
func (s *Status) Speed(now time.Time) string {
	if waiting := s.Waiting(now); waiting != "" {
		return "waiting for the " + waiting
	}
	if s.State == Reconnecting {
		return "waiting for a link"
	}
	speed := units.Bytes(s.BytesPerSecond) + "/s"
	if s.ETASeconds != nil {
		speed += ", ETA " + units.Elapsed(time.Duration(*s.ETASeconds)*time.Second)
	}
	return strings.Replace(speed, ".0s", "s", 1)
}

// Moved gives the totals of the pass.
func (s *Status) Moved() string {
	wire := s.Source.WireBytes + s.Destination.WireBytes
	return join(units.Bytes(s.ReadBytes)+" read", units.Bytes(s.WrittenBytes)+" written",
		when(s.ZeroedBytes > 0, units.Bytes(s.ZeroedBytes)+" zeroed"),
		when(s.ReplayedBytes > 0, units.Bytes(s.ReplayedBytes)+" replayed"),
		when(wire > 0, units.Bytes(wire)+" on the wire"))
}
