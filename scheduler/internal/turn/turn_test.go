package turn

import (
	"errors"
	"io"
	"testing"
	"time"
)

func TestTheNextTurnIsDueAtTheEarliestTimeThatWasAskedFor(t *testing.T) {
	var turn Turn
	now := time.Unix(1, 0)
	turn.Begin(now, 0)
	if !turn.Reached(now) || turn.Reached(now.Add(time.Hour)) || turn.Reached(now.Add(2)) || turn.Reached(now.Add(5)) || turn.Wake != now.Add(2) {
		t.Errorf("due at %v", turn.Wake)
	}
}

func TestTheFirstRealFailureIsReported(t *testing.T) {
	var turn Turn
	for _, err := range []error{ErrStopped, io.EOF, ErrDiffers, ErrStopped} {
		turn.Halt(err)
	}
	if !errors.Is(turn.Halting, io.EOF) {
		t.Error(turn.Halting)
	}
}
