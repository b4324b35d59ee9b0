// Package exit is the one place where errors become exit codes.
package exit

import (
	"errors"
	"fmt"

	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// The exit codes. Scripts depend on them.
const (
	OK          = 0
	Failed      = 1
	Refused     = 64
	Differs     = 65
	NoJob       = 66
	Unreachable = 69
	Busy        = 73
	Unfinished  = 75
	Interrupted = 130
	Terminated  = 143
)

// Meaning explains a code, for the help and the manual.
type Meaning struct {
	Code int
	Text string
}

// Meanings lists every code.
var Meanings = []Meaning{
	{OK, "done, and flushed"},
	{Failed, "any other failure"},
	{Refused, "refused before anything was written"},
	{Differs, "another disk, a disk that has changed or cannot be used, or verify found damage"},
	{NoJob, "no job there, or a journal that is damaged or too new"},
	{Unreachable, "a new job could not connect, negotiate or authenticate"},
	{Busy, "another process has this job or this destination"},
	{Unfinished, "unfinished: resume goes on"},
	{Interrupted, "stopped by SIGINT: resume goes on"},
	{Terminated, "stopped by SIGTERM or SIGHUP: resume goes on"},
}

// classes are tested in order, because an error may belong to several.
var classes = []struct {
	class error
	code  int
}{
	{journal.ErrBusy, Busy},
	{transport.ErrBusy, Busy},
	{recovery.ErrRefused, Refused},
	{journal.ErrForeign, Refused},
	{scheduler.ErrDiffers, Differs},
	{recovery.ErrUnworkable, Differs},
	{journal.ErrNoJob, NoJob},
	{journal.ErrDamaged, NoJob},
	{journal.ErrTooNew, NoJob},
	{scheduler.ErrUnreachable, Unreachable},
	{scheduler.ErrStopped, Unfinished},
	{scheduler.ErrUnfinished, Unfinished},
	{journal.ErrStorage, Unfinished},
}

// Code returns the exit code for an error. It is OK only for nil.
func Code(err error) int {
	if err == nil {
		return OK
	}
	if relayed, ok := errors.AsType[Relayed](err); ok {
		return int(relayed)
	}
	if signal, ok := errors.AsType[signalled](err); ok && errors.Is(err, scheduler.ErrStopped) {
		return signal.code
	}
	for _, c := range classes {
		if errors.Is(err, c.class) {
			return c.code
		}
	}
	return Failed
}

// UnlessSealed returns the error of a command that has worked on a job. That is nil, and
// the code OK, only with a report that has passed the last gate.
func UnlessSealed(err error, report *recovery.Report) error {
	if err == nil && !report.Sealed() {
		return errors.New("the work has ended without its last check")
	}
	return err
}

// Refuse returns an error with the code Refused.
func Refuse(format string, args ...any) error {
	return scheduler.Classify(recovery.ErrRefused, fmt.Errorf(format, args...))
}

// Relayed is the code of an outcome that has already been reported.
type Relayed int

func (r Relayed) Error() string { return fmt.Sprintf("exit code %d", int(r)) }

// Relay returns the error that exits with code and prints nothing.
func Relay(code int) error {
	if code == OK {
		return nil
	}
	return Relayed(code)
}

type signalled struct {
	error
	code int
}

func (s signalled) Unwrap() error { return s.error }

// AfterSignal gives err the signal's code, if err is the stop that it caused.
func AfterSignal(err error, code int) error {
	if err == nil || code == OK {
		return err
	}
	return signalled{err, code}
}

// Advice is an error with what to do about it.
type Advice struct {
	Err error
	// Lines follow the message, each on its own.
	Lines []string
	// Next, if set, is the command that goes on.
	Next string
}

func (a *Advice) Error() string { return a.Err.Error() }
func (a *Advice) Unwrap() error { return a.Err }

// Advise adds lines to the message of err.
func Advise(err error, lines ...string) error { return &Advice{Err: err, Lines: lines} }
