package transport

import "nbdcpy/transport/internal/driver"

// Causes that callers tell apart with errors.Is. Any other cause of a Lost may
// pass by itself.
var (
	// ErrProtocol marks a server that broke the NBD protocol.
	ErrProtocol = driver.ErrProtocol
	// ErrRejected marks an answer that trying again is unlikely to change: an
	// unknown export, a TLS failure, a command that cannot start.
	ErrRejected = driver.ErrRejected
	// ErrUnusable marks an endpoint that cannot play its part: a folder, a
	// mounted device, a file that is absent or forbidden, an image that is cut
	// short, a bitmap that the server lacks. For an absent file the error is also
	// fs.ErrNotExist, and for a destination that was cut short or removed while it
	// was being written it is also syscall.ESTALE. For a login that needs a person,
	// and so a new process, it is also syscall.EKEYREJECTED.
	ErrUnusable = driver.ErrUnusable
	// ErrBusy marks a destination that another process has locked.
	ErrBusy = driver.ErrBusy
	// ErrCrashed marks a generation that a helper has ended by a fault of its own. The
	// helper was not killed, and has not lost a link to its own source.
	ErrCrashed = driver.ErrCrashed
)
