package scheduler

import "errors"

// How a plan fails. These are for errors.Is; the error's own text says which
// side failed, and how.
var (
	// ErrStopped ends a plan that was asked to stop.
	ErrStopped = errors.New("stopped")
	// ErrUnfinished ends a plan that can be tried again.
	ErrUnfinished = errors.New("unfinished")
	// ErrDiffers says that a disk does not hold what it should.
	ErrDiffers = errors.New("the data differs")
	// ErrUnreachable ends a plan that could not reach a side for the first time.
	ErrUnreachable = errors.New("unreachable")
)

type classified struct {
	error
	class error
}

func (e classified) Unwrap() []error { return []error{e.class, e.error} }

// Classify returns err with its text unchanged, such that it also Is class.
func Classify(class, err error) error { return classified{err, class} }

func unfinished(err error) error { return Classify(ErrUnfinished, err) }

// invariant panics unless the machine's own bookkeeping holds.
func invariant(holds bool, what string) {
	if !holds {
		panic("scheduler: broken invariant: " + what)
	}
}
