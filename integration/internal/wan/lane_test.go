package wan

import (
	"slices"
	"testing"
	"time"
)

var epoch = time.Unix(1e9, 0)

// millisecondBytes take 1 ms at 8 Mbit/s.
const millisecondBytes = 1000

func TestABurstLeavesAtTheRateAndOverflowsTheQueue(t *testing.T) {
	l := newLane(Shape{BitsPerSecond: 8e6, RoundTrip: 100 * time.Millisecond, QueueBytes: 3500}, ToFar)
	var arrivals []int64
	for _, sent := range []time.Duration{0, 0, 0, 0, 0, time.Millisecond, time.Second} {
		if due, arrives := l.schedule(epoch.Add(sent), millisecondBytes); arrives {
			arrivals = append(arrivals, due.Sub(epoch).Milliseconds())
		}
	}
	if want := []int64{51, 52, 53, 54, 1051}; !slices.Equal(arrivals, want) {
		t.Errorf("arrivals at %v ms, want %v", arrivals, want)
	}
}

func TestLossesFollowTheChanceAndTheSeed(t *testing.T) {
	losses := func(seed uint64) (lost []int) {
		l := newLane(Shape{BitsPerSecond: 8e6, Loss: 0.01, Seed: seed}, ToFar)
		for i := range 100_000 {
			if _, arrives := l.schedule(epoch.Add(time.Duration(i)*time.Millisecond), millisecondBytes); !arrives {
				lost = append(lost, i)
			}
		}
		return lost
	}
	first := losses(1)
	if len(first) < 900 || len(first) > 1100 {
		t.Errorf("%d packets were lost, want about 1000", len(first))
	}
	if !slices.Equal(first, losses(1)) || slices.Equal(first, losses(2)) {
		t.Error("the seed does not decide the losses")
	}
}
