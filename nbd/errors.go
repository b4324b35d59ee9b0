package nbd

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"syscall"
)

// ProtocolError says that the peer broke the protocol. The connection is useless.
type ProtocolError struct {
	what string // what the peer sent
}

func (e *ProtocolError) Error() string { return "NBD protocol violation: " + e.what }

func violation(format string, args ...any) error {
	return &ProtocolError{what: fmt.Sprintf(format, args...)}
}

// RejectedError says that one peer will not work with the other as they are
// configured: an unknown export, a policy, or anything about TLS credentials.
type RejectedError struct {
	reason string
	// Inferred marks a server that hung up without a word just after it asked
	// for a client certificate. That is how nbdkit and QEMU refuse one, but a
	// link that drops at that moment looks the same.
	Inferred bool
}

func (e *RejectedError) Error() string { return e.reason }

func rejection(format string, args ...any) error {
	return &RejectedError{reason: fmt.Sprintf(format, args...)}
}

// BitmapError says that the export lacks the dirty bitmap that was asked for.
type BitmapError struct {
	name      string
	available []string
}

func (e *BitmapError) Error() string {
	missing := "the export has no dirty bitmap " + quote(e.name)
	if len(e.available) == 0 {
		return missing + ", nor any other (qemu-nbd exports one with --bitmap)"
	}
	return missing + "; it has " + quoteList(e.available)
}

// replyError is a server's error for one request. The connection is still good.
type replyError struct {
	errno   syscall.Errno
	message string // quoted and bounded; empty if the server gave none
}

func (e *replyError) Error() string {
	if e.message == "" {
		return e.errno.Error()
	}
	return e.errno.Error() + ": the server says " + e.message
}

func (e *replyError) Unwrap() error { return e.errno }

// The protocol's error numbers.
const (
	errPermission   = 1
	errIO           = 5
	errNoMemory     = 12
	errInvalid      = 22
	errNoSpace      = 28
	errOverflow     = 75
	errNotSupported = 95
	errShutdown     = 108
)

var errnos = map[uint32]syscall.Errno{
	errPermission:   syscall.EPERM,
	errIO:           syscall.EIO,
	errNoMemory:     syscall.ENOMEM,
	errInvalid:      syscall.EINVAL,
	errNoSpace:      syscall.ENOSPC,
	errOverflow:     syscall.EOVERFLOW,
	errNotSupported: syscall.ENOTSUP,
	errShutdown:     syscall.ESHUTDOWN,
}

// newReplyError reads a number that the protocol lacks as EINVAL, as it prescribes.
func newReplyError(code uint32, message []byte) error {
	e := &replyError{errno: syscall.EINVAL}
	if errno, ok := errnos[code]; ok {
		e.errno = errno
	}
	if len(message) > 0 {
		e.message = quote(string(message))
	}
	return e
}

func is[E error](err error) bool {
	_, ok := errors.AsType[E](err)
	return ok
}

const (
	maxQuotedBytes = 200
	maxQuotedNames = 20
)

// quote makes a peer's text short and safe for a terminal.
func quote(s string) string {
	if len(s) > maxQuotedBytes {
		return strconv.Quote(s[:maxQuotedBytes]) + "..."
	}
	return strconv.Quote(s)
}

func quoteList(names []string) string {
	var quoted []string
	for _, name := range names[:min(len(names), maxQuotedNames)] {
		quoted = append(quoted, quote(name))
	}
	if len(names) > maxQuotedNames {
		quoted = append(quoted, "and more")
	}
	return strings.Join(quoted, ", ")
}
