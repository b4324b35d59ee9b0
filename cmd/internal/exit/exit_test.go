package exit

import (
	"errors"
	"testing"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

func TestEachErrorHasItsCode(t *testing.T) {
	other := errors.New("a server exited badly")
	for _, c := range []struct {
		err  error
		want int
	}{
		{nil, 0},
		{other, 1},
		{Advise(Refuse("no"), "advice"), 64},
		{journal.ErrForeign, 64},
		{scheduler.ErrDiffers, 65},
		{journal.ErrTooNew, 66},
		{scheduler.ErrUnreachable, 69},
		{scheduler.Classify(scheduler.ErrUnreachable, transport.ErrBusy), 73},
		{errors.Join(journal.ErrStorage, other), 75},
		{scheduler.ErrStopped, 75},
		{AfterSignal(Advise(scheduler.ErrStopped), Interrupted), 130},
		{AfterSignal(scheduler.ErrDiffers, Terminated), 65},
		{AfterSignal(nil, Terminated), 0},
		{Relay(69), 69},
	} {
		if got := Code(c.err); got != c.want {
			t.Errorf("Code(%v) = %d, want %d", c.err, got, c.want)
		}
	}
}
