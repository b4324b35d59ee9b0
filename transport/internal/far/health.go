package far

import (
	"cmp"
	"fmt"
	"time"

	"nbdcpy/transport/internal/driver"
)

func (s *session) broken() bool { return !s.brokenAt.IsZero() }

func (s *session) wentSilent() error {
	return fmt.Errorf("the connection to %s has gone silent", s.remote.Host)
}

func (s *session) noteHealth(now time.Time, works bool) {
	switch broken := s.broken(); {
	case broken && works:
		s.brokenAt, s.mendedAt, s.logins = time.Time{}, now, attempts{running: s.logins.running}
		s.box.putNews()
	case broken && now.Sub(s.brokenAt) > s.remote.grace():
		s.end(fmt.Errorf("the far end has not been reached for %v: %w", s.remote.grace(), s.trouble))
	case !broken && s.lively(true)+s.lively(false) == 0:
		if len(s.all) > 0 {
			s.trouble = s.wentSilent()
		}
		s.brokenAt, s.unseen, s.dials.failures, s.dials.notBefore = now, true, 0, time.Time{}
		s.box.putNews()
	}
}

func (s *session) health() driver.Health {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := driver.Health{Quiet: s.farQuiet, Connections: cmp.Or(s.lively(true), s.lively(false))}
	if s.broken() {
		h.Broken, h.Quiet = s.trouble, time.Since(s.brokenAt)
	} else if s.unseen || time.Now().Before(s.doubtUntil) {
		h.Broken = s.trouble
	}
	s.unseen = false
	return h
}
