package transport

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
)

var (
	errDropped  = errors.New("the connection was given up")
	errReleased = errors.New("the endpoint was released")
)

// markedError is an error that also matches a sentinel, without its words.
type markedError struct{ err, mark error }

func (e *markedError) Error() string   { return e.err.Error() }
func (e *markedError) Unwrap() []error { return []error{e.err, e.mark} }

// markf is fmt.Errorf for an error that also matches mark.
func markf(mark error, format string, args ...any) error {
	return &markedError{fmt.Errorf(format, args...), mark}
}

// reason strips from err the names of system calls, paths and addresses, which
// the sentence around it gives better.
func reason(err error) error {
	for {
		switch err.(type) { //nolint:errorlint // only the outermost layers are noise
		case *net.OpError, *os.SyscallError, *fs.PathError:
			err = errors.Unwrap(err)
		default:
			return err
		}
	}
}
