package export

import (
	"errors"
	"time"

	"nbdcpy/nbd"
	"nbdcpy/transport/internal/driver"
)

// disconnectTimeout bounds a soft disconnect, on the engine's clock.
const disconnectTimeout = time.Second

// softDisconnect is the way out that the protocol demands after ESHUTDOWN. Each
// link finishes the requests that it has staged, sends DISC, and waits for the
// server to hang up. It then ends like any Drop: the sockets stay abortive
// throughout, so nothing more leaves once Lost is out or the process has died.
type softDisconnect struct {
	cause    error
	deadline time.Duration
}

func (x *export) Linger(cause error) bool {
	if !x.shuttingDown || errors.Is(cause, driver.ErrReleased) && x.idle() {
		return false
	}
	x.disconnect = &softDisconnect{cause, x.gen.Loop.Clock + disconnectTimeout}
	for _, l := range x.links {
		l.stageGoodbye()
	}
	return true
}

// stageGoodbye puts DISC in the place of the requests that still wait.
func (l *link) stageGoodbye() {
	goodbye := l.goodbye()
	l.waiting = driver.Queue[*request]{}
	l.staged.Push(goodbye)
	l.stagedEnd += int64(len(goodbye))
}

func (l *link) goodbye() []byte {
	return l.export.AppendRequest(nil, nbd.Request{Command: nbd.CmdDisconnect})
}

// pushDisconnect is Push during a soft disconnect.
func (x *export) pushDisconnect() (owed bool) {
	for _, l := range x.links {
		if !l.hungUp {
			owed = true
			l.push()
		}
	}
	if !owed || x.gen.Loop.Clock >= x.disconnect.deadline {
		x.gen.End(x.disconnect.cause)
	}
	return owed
}
