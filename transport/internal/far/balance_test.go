package far

import (
	"testing"
	"time"

	"nbdcpy/transport/internal/far/wire"
)

// shares returns how many of 20 blocks each path is given.
func shares(s *session) (blocks []int64) {
	for range 20 {
		s.choose().load += wire.MaxPayload
	}
	for _, p := range s.all {
		blocks, p.load = append(blocks, p.load/wire.MaxPayload), 0
	}
	return blocks
}

func TestANewLoginGetsOnlyTheWorkThatItHasEarned(t *testing.T) {
	s := &session{paths: paths{all: []*path{{served: 30 << 20}, {}}}}
	if got := shares(s); got[1] != 1 {
		t.Errorf("a busy login and a new one get %v", got)
	}
	if s.fade(time.Minute); shares(s)[1] != 10 {
		t.Errorf("a minute later they get %v", shares(s))
	}
}

func TestDataThatWaitsCallsForAnotherLoginHoweverLittleItIs(t *testing.T) {
	const roundTrip = 100 * time.Millisecond
	now := time.Now()
	for _, c := range []struct {
		verb   wire.Verb
		waited time.Duration
		want   bool
	}{{wire.Write, 10 * roundTrip, true}, {wire.Read, 10 * roundTrip, true}, {wire.Write, roundTrip, false}, {wire.Flush, 10 * roundTrip, false}} {
		oldest := &call{Header: wire.Header{Verb: c.verb, Length: 64 << 10}, sentAt: now.Add(-c.waited)}
		if s := (&session{roundTrip: roundTrip, floor: 1, calls: map[uint64]*call{1: oldest}}); s.crowded(now) != c.want {
			t.Errorf("%+v", c)
		}
	}
}
