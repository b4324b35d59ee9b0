package turn

import "errors"

// The classes of failure, which package scheduler exports and explains.
var (
	ErrStopped     = errors.New("stopped")
	ErrUnfinished  = errors.New("unfinished")
	ErrDiffers     = errors.New("the data differs")
	ErrUnreachable = errors.New("unreachable")
)

type classified struct {
	error
	class error
}

func (e classified) Unwrap() []error { return []error{e.class, e.error} }

// Classify returns err with its text unchanged, such that it also Is class.
func Classify(class, err error) error { return classified{err, class} }

// Unfinished classifies err as ErrUnfinished.
func Unfinished(err error) error { return Classify(ErrUnfinished, err) }

// Assert panics unless the scheduler's own bookkeeping holds.
func Assert(holds bool, what string) {
	if !holds {
		panic("scheduler: broken invariant: " + what)
	}
}
