package far

import (
	"context"
	"io"
	"testing"
	"time"

	"nbdcpy/transport/internal/far/ssh"
)

// loggingIn returns a session with one silent login, whose next ones end with what outcome returns.
func loggingIn(t *testing.T, outcome func(context.Context) error) *session {
	login := func(ctx context.Context, _ ssh.Purpose) (io.ReadWriteCloser, error) { return nil, outcome(ctx) }
	s := &session{remote: &Remote{Settings: Settings{Login: login}}, paths: paths{all: []*path{{silent: true}}}}
	s.ctx, s.cancel = context.WithCancel(t.Context())
	t.Cleanup(s.close)
	return s
}

func TestALoginThatHangsDoesNotHoldUpTheComingBack(t *testing.T) {
	s, now := loggingIn(t, func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() }), time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, step := range []struct {
		after   time.Duration
		running int
	}{{0, 1}, {time.Second, 2}, {time.Second, 2}, {loginPatience, 3}, {time.Hour, maxRivals}, {time.Hour, maxRivals}} {
		if now = now.Add(step.after); i == 1 {
			s.brokenAt = now
		}
		if s.login(now); s.logins.running != step.running {
			t.Errorf("after step %d, %d logins run", i, s.logins.running)
		}
	}
}

func TestOnlyARefusedSpareLoginRulesOutOneForComingBack(t *testing.T) {
	for err, want := range map[error]bool{io.ErrUnexpectedEOF: true, ssh.ErrDenied: false} {
		s := loggingIn(t, func(context.Context) error { return err })
		s.logins.running++
		s.loginOne(true, time.Now())
		s.mu.Lock()
		s.brokenAt = time.Now()
		if s.login(s.brokenAt); (s.logins.running > 0) != want {
			t.Errorf("after %v, %d logins run", err, s.logins.running)
		}
		s.mu.Unlock()
	}
}
