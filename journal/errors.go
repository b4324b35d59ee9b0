package journal

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
)

// What goes wrong with journals. Every error of this package is one of these.
var (
	ErrNoJob   = errors.New("no job")
	ErrDamaged = errors.New("the journal is damaged")
	ErrTooNew  = errors.New("the journal was written by a newer nbdcpy")
	ErrBusy    = errors.New("another nbdcpy process has this job")
	// ErrForeign marks a path that cannot serve as a journal's folder.
	ErrForeign = errors.New("not a folder for a journal")
	// ErrStorage marks a journal whose own disk is full or failing.
	ErrStorage = errors.New("cannot write the journal")
)

func damaged(dir string, cause error) error {
	return fmt.Errorf("%w in %q: %w", ErrDamaged, dir, cause)
}

func storageFailure(dir string, cause error) error {
	return fmt.Errorf("%w in %q: %w", ErrStorage, dir, cause)
}

// corruptError marks a cause as damage, and not as a failure of the disk.
type corruptError struct{ error }

func corruption(cause error) error { return corruptError{cause} }

func isCorruption(err error) bool {
	return errors.As(err, new(corruptError)) || pebble.IsCorruptionError(err)
}

// isShortage reports whether err says nothing against the journal itself.
func isShortage(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM)
}
