package recovery

import (
	"errors"
	"fmt"
	"io/fs"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// Why a request is not carried out.
var (
	// ErrRefused marks a request that was turned down before anything was written.
	ErrRefused = errors.New("refused")
	// ErrOverwritten marks a scheduler.ErrDiffers where something else has written
	// to the destination, which may now hold a newer copy.
	ErrOverwritten = errors.New("overwritten")
	// ErrGone marks one where the copy is no longer there, and ErrOutdated
	// one where its source has changed since it was finished.
	ErrGone     = errors.New("gone")
	ErrOutdated = errors.New("outdated")
	// ErrUnrelated marks one where changes were given for a source that is not the disk of the last pass.
	ErrUnrelated = errors.New("unrelated")

	// errMisfit marks changes or lists that no pass must go by.
	errMisfit = errors.New("misfit")
)

// ClientsError refuses a destination that may hold what another job's clients wrote.
type ClientsError struct {
	// Dir is the folder of that job, if the user's list has it. If its journal cannot be found, Label
	// describes the job, and Erase is the command that makes the destination's host forget it.
	Dir, Label string
	Erase      []string
}

func (e *ClientsError) Error() string {
	if e.Label != "" {
		return fmt.Sprintf("the destination may hold what clients wrote while it was served as %s", e.Label)
	}
	return fmt.Sprintf("the destination holds what clients wrote while the job in %q served it", e.Dir)
}

func (e *ClientsError) Unwrap() error { return ErrRefused }

// MapError is about a map that describes less than the source.
type MapError struct {
	// Flag names the list, and Fate is what the rest would count as.
	Flag, Fate    string
	Scope         journal.Scope
	UnmappedBytes int64
}

func (e *MapError) Error() string {
	left := fmt.Sprintf("%d B", e.UnmappedBytes)
	for i, n := 0, float64(e.UnmappedBytes)/1024; n >= 1; i, n = i+1, n/1024 {
		left = fmt.Sprintf("%.1f %ciB", n, "KMGTPE"[i])
	}
	return fmt.Sprintf("the %s map describes bytes %d to %d alone, and leaves out %s of the source", e.Flag, e.Scope.Bytes.Start, e.Scope.Bytes.End, left)
}

// AddressError refuses a disk that cannot be taken from the journal, and so must be given anew.
type AddressError struct {
	Side transport.Side
	Disk journal.Disk
	why  error
}

func (e *AddressError) Error() string   { return e.why.Error() }
func (e *AddressError) Unwrap() []error { return []error{e.why, ErrRefused} }

func refuse(format string, args ...any) error {
	return scheduler.Classify(ErrRefused, fmt.Errorf(format, args...))
}

func differs(format string, args ...any) error {
	return scheduler.Classify(scheduler.ErrDiffers, fmt.Errorf(format, args...))
}

func overwritten(format string, args ...any) error {
	return scheduler.Classify(ErrOverwritten, differs(format, args...))
}

func gone(format string, args ...any) error {
	return scheduler.Classify(ErrGone, differs(format, args...))
}

func misfit(class, err error) error {
	return scheduler.Classify(errMisfit, scheduler.Classify(class, err))
}

// reclassify gives an error's text another class, in place of its own.
func reclassify(class, err error) error { return scheduler.Classify(class, errors.New(err.Error())) }

// absent reports whether a side could not be reached because its file is not there.
func absent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) && errors.Is(err, transport.ErrUnusable)
}
