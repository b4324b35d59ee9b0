package transport

import "errors"

// Causes that callers tell apart with errors.Is. Any other cause of a Lost may
// pass by itself.
var (
	// ErrProtocol marks a server that broke the NBD protocol.
	ErrProtocol = errors.New("protocol violation")
	// ErrRejected marks an answer that trying again is unlikely to change: an
	// unknown export, a TLS failure, a command that cannot start.
	ErrRejected = errors.New("rejected")
	// ErrUnusable marks an endpoint that cannot play its part: a folder, a
	// mounted device, a file that is absent or forbidden, a bitmap that the
	// server lacks. For an absent file the error is also fs.ErrNotExist.
	ErrUnusable = errors.New("unusable")
	// ErrBusy marks a destination that another process has locked.
	ErrBusy = errors.New("in use by another process")
)
