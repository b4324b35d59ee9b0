package scheduler

import "nbdcpy/scheduler/internal/turn"

// How a plan fails. These are for errors.Is; the error's own text says which
// side failed, and how.
var (
	// ErrStopped ends a plan that was asked to stop.
	ErrStopped = turn.ErrStopped
	// ErrUnfinished ends a plan that can be tried again.
	ErrUnfinished = turn.ErrUnfinished
	// ErrDiffers says that a disk does not hold what it should.
	ErrDiffers = turn.ErrDiffers
	// ErrUnreachable ends a plan that could not reach a side for the first time.
	ErrUnreachable = turn.ErrUnreachable
)

// Classify returns err with its text unchanged, such that it also Is class.
func Classify(class, err error) error { return turn.Classify(class, err) }
