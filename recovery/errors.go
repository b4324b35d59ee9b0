package recovery

import (
	"errors"
	"fmt"

	"nbdcpy/scheduler"
)

// Why a request is not carried out.
var (
	// ErrRefused marks a request that was turned down before anything was written.
	ErrRefused = errors.New("refused")
	// ErrOverwritten marks a scheduler.ErrDiffers where something else has written
	// to the destination, which may now hold a newer copy.
	ErrOverwritten = errors.New("overwritten")
	// ErrGone marks one where a finished copy is no longer there, and ErrOutdated
	// one where its source has changed since.
	ErrGone     = errors.New("gone")
	ErrOutdated = errors.New("outdated")
)

func refuse(format string, args ...any) error {
	return scheduler.Classify(ErrRefused, fmt.Errorf(format, args...))
}

func differs(format string, args ...any) error {
	return scheduler.Classify(scheduler.ErrDiffers, fmt.Errorf(format, args...))
}

// reclassify gives an error's text another class, in place of its own.
func reclassify(class, err error) error { return scheduler.Classify(class, errors.New(err.Error())) }
