package status

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"nbdcpy/cmd/internal/units"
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
	if s.Checking() {
		return Percent(s.Live.DoneBytes, s.Live.TotalBytes, false)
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
	}
	return fmt.Sprintf("%.1f%% of %s confirmed", s.Percent, units.Bytes(s.SizeBytes))
}

// Speed gives the rate and the time left, or says that there is no link.
func (s *Status) Speed() string {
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
	return join(units.Bytes(s.ReadBytes)+" read", units.Bytes(s.WrittenBytes)+" written",
		when(s.ZeroedBytes > 0, units.Bytes(s.ZeroedBytes)+" zeroed"),
		when(s.ReplayedBytes > 0, units.Bytes(s.ReplayedBytes)+" replayed"))
}
