package export

import (
	"errors"
	"net"
	"time"

	"nbdcpy/nbd"
	"nbdcpy/transport/internal/driver"
)

const (
	// disconnectTimeout bounds a soft disconnect, on the engine's clock.
	disconnectTimeout = time.Second
	// goodbyeTimeout bounds a goodbye, which an idle socket takes at once.
	goodbyeTimeout = time.Second
)

// softDisconnect is the way out that the protocol demands after ESHUTDOWN. Each
// link finishes the requests that it has staged, sends DISC, and waits for the
// server to hang up. It then ends like any Drop: the sockets stay abortive
// throughout, so nothing more leaves once Lost is out or the process has died.
//
// A Release goes the same way while probes are unanswered: a server need not bear
// a client that hangs up on its replies.
type softDisconnect struct {
	cause    error
	deadline time.Duration
}

func (x *export) Linger(cause error) bool {
	soft := x.shuttingDown
	if errors.Is(cause, driver.ErrReleased) && x.idle() {
		soft = x.probing()
	}
	if !soft {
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

// leave closes a session that has carried no request.
func (s *session) leave() {
	sayGoodbye(s.socket, s.conn, s.export.AppendRequest(nil, nbd.Request{Command: nbd.CmdDisconnect}))
	_ = s.socket.Close()
}

// sayGoodbye ends an idle conn, which is s or TLS on top of it, in good order.
func sayGoodbye(s *socket, conn net.Conn, goodbye []byte) {
	if raw, err := s.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = setAbortive(int(fd), false) })
	}
	_ = s.SetWriteDeadline(time.Now().Add(goodbyeTimeout))
	if _, err := conn.Write(goodbye); err == nil {
		_ = conn.Close()
	}
}
