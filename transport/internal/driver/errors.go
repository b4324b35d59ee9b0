package driver

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"strconv"
	"strings"
	"syscall"
	"unicode/utf8"
)

// The causes that package transport exports and explains.
var (
	ErrProtocol = errors.New("protocol violation")
	ErrRejected = errors.New("rejected")
	ErrUnusable = errors.New("unusable")
	ErrBusy     = errors.New("in use by another process")
	ErrCrashed  = errors.New("crashed")
	ErrPassLost = errors.New("the pass is lost")
)

// The causes of a Lost that the caller asked for.
var (
	ErrDropped  = errors.New("the connection was given up")
	ErrReleased = errors.New("the endpoint was released")
)

// ErrUnsupported answers an op that an endpoint cannot do.
var ErrUnsupported = Markf(syscall.ENOTSUP, "the endpoint does not support this operation")

// markedError is an error that also matches a sentinel, without its words.
type markedError struct{ err, mark error }

func (e *markedError) Error() string   { return e.err.Error() }
func (e *markedError) Unwrap() []error { return []error{e.err, e.mark} }

// Mark returns an error that reads as err, and also matches mark.
func Mark(err, mark error) error { return &markedError{err, mark} }

// Markf is fmt.Errorf for an error that also matches mark.
func Markf(mark error, format string, args ...any) error {
	return &markedError{fmt.Errorf(format, args...), mark}
}

// Reason strips from err the names of system calls, paths and addresses, which
// the sentence around it gives better.
func Reason(err error) error {
	for {
		switch err.(type) { //nolint:errorlint // only the outermost layers are noise
		case *net.OpError, *os.SyscallError, *fs.PathError:
			err = errors.Unwrap(err)
		default:
			return err
		}
	}
}

// Printable escapes whatever a terminal would not show as itself.
func Printable(s string) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return s
	}
	quoted := strconv.Quote(s)
	return quoted[1 : len(quoted)-1]
}

const maxTextBytes = 4096

// Text is Printable for a peer's words, which may be of any length.
func Text(s string) string {
	if len(s) > maxTextBytes {
		s = strings.ToValidUTF8(s[:maxTextBytes], "") + "..."
	}
	return Printable(s)
}
