package flow

import (
	"testing"
	"time"
)

// The simulator's trials hold the whole of flow control against paths.
func TestRepliesThatALostPacketHeldUpDoNotPassForAHigherRate(t *testing.T) {
	const size, every, latency = 100_000, 10 * time.Millisecond, 100 * time.Millisecond
	var m meter
	var sent []Ticket
	for now := time.Unix(0, 0); now.Unix() < 10; now = now.Add(every) {
		sent = append(sent, m.enter(now, size))
		heldUp := now.Unix() == 9 && now.Nanosecond() > 6e8 && now.Nanosecond() < 9e8
		for !heldUp && now.Sub(sent[0].entered) >= latency {
			m.deliver(now, sent[0], true)
			sent = sent[1:]
		}
	}
	if truth := size / every.Seconds(); m.least != latency || m.rate() < 0.9*truth || m.rate() > 1.6*truth {
		t.Errorf("least latency %v, rate %.0f, want %.0f", m.least, m.rate(), truth)
	}
}
