package scheduler

import (
	"syscall"
	"testing"
)

func adoptingScript(t *testing.T) *script {
	s := newScript(t, 1, func(_ *Tuning, plan *Plan) { plan.Adopts = true })
	s.want(s.connect(source, destination), "flush")
	return s
}

func TestAnOlderCopyThatIsRightIsConfirmedUnwritten(t *testing.T) {
	s := adoptingScript(t)
	s.want(s.answer("flush", nil), "read back 0")
	s.want(s.answer("read back 0", nil), "read 0")
	s.want(s.answer("read 0", nil), "")
	s.wantConfirmed(1)
}

func TestAnOlderCopyWhoseFlushHasFailedIsNotTrusted(t *testing.T) {
	s := adoptingScript(t)
	s.want(s.answer("flush", syscall.EIO), "")
	s.want(s.wait(slowBackoff(0)), "flush")
	s.want(s.answer("flush", nil), "read 0")
	s.want(s.sync(), "")
	s.want(s.answer("read 0", nil), "write 0")
}
