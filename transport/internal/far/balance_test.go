package far

import (
	"testing"
	"time"

	"nbdcpy/transport/internal/far/wire"
	"nbdcpy/transport/internal/pace"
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
		if s := (&session{pacer: new(pace.Budget).NewPacer(), roundTrip: roundTrip, floor: 1, calls: map[uint64]*call{1: oldest}}); s.crowded(now) != c.want {
			t.Errorf("%+v", c)
		}
	}
}

type fixedTCP struct{ present *time.Duration }

func (f fixedTCP) RoundTrip() (present, least time.Duration) {
	return *f.present, 40 * time.Millisecond
}

func TestLoginsRestWhileTheLinkIsFullAndReturnWhenItIsNot(t *testing.T) {
	var s session
	present := new(time.Duration)
	for range usualLogins {
		s.all = append(s.all, &path{tcp: fixedTCP{present}, load: 1})
	}
	for _, step := range []struct{ presentMs, working int }{{42, usualLogins}, {70, fairLogins}, {48, fairLogins}, {41, usualLogins}} {
		*present = time.Duration(step.presentMs) * time.Millisecond
		for range 40 {
			s.watchQueue(wire.PulseInterval)
		}
		s.rest()
		for _, p := range s.all {
			p.load = 1
		}
		chosen := map[*path]bool{}
		for range 100 {
			p := s.choose()
			p.load, chosen[p] = p.load+1<<20, true
		}
		if len(chosen) != step.working {
			t.Errorf("at %v, %d logins get calls, want %d", *present, len(chosen), step.working)
		}
	}
}
