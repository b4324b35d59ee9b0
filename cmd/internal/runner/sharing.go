package runner

import (
	"sync"
	"time"

	"nbdcpy/cmd/internal/control"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/timetable"
	"nbdcpy/transport"
)

// sharing keeps the link's budget at what --bwlimit and --yield say.
type sharing struct {
	budget transport.Budget

	mu        sync.Mutex
	timetable timetable.Timetable
	shown     status.Sharing
	minute    time.Time // for which shown holds
}

// follow starts with the flags' values. It looks at the clock every second,
// since a timer for the next change would be wrong after a jump or a suspend.
func (s *sharing) follow(limits timetable.Timetable, yield bool) (stop func()) {
	s.change(control.Sharing{Timetable: &limits, Yield: &yield})
	tick, done := time.NewTicker(time.Second), make(chan struct{})
	go func() {
		for {
			select {
			case <-tick.C:
				s.change(control.Sharing{})
			case <-done:
				return
			}
		}
	}()
	return func() { tick.Stop(); close(done) }
}

func (s *sharing) change(to control.Sharing) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if to.Yield != nil {
		s.shown.Yield = *to.Yield
	}
	if to.Timetable != nil {
		s.timetable, s.minute = *to.Timetable, time.Time{}
	}
	if now := time.Now().Truncate(time.Minute); !now.Equal(s.minute) {
		s.minute, s.shown.BWLimit, s.shown.BWLimitNext = now, s.timetable.At(now), nil
		if at, limit := s.timetable.Next(now); !at.IsZero() {
			s.shown.BWLimitNext = &status.Change{Time: at, BWLimit: limit}
		}
	}
	s.budget.Set(s.shown.BWLimit, s.shown.Yield)
}

func (s *sharing) status() status.Sharing {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.shown
}
