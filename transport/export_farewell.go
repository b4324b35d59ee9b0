package transport

import (
	"errors"
	"time"

	"nbdcpy/nbd"
)

// farewellTimeout bounds a farewell, on the engine's clock.
const farewellTimeout = time.Second

// farewell is the soft disconnect that the protocol demands after ESHUTDOWN. Each
// link finishes the requests that it has staged, sends DISC, and waits for the
// server to hang up. It then ends like any Drop: the sockets stay abortive
// throughout, so nothing more leaves once Lost is out or the process has died.
type farewell struct {
	cause    error
	deadline time.Duration
}

// leave ends the generation at the caller's wish.
func (g *generation) leave(cause error) {
	x, _ := g.side.live().(*export)
	switch {
	case g.farewell != nil:
	case x == nil, !x.shuttingDown, errors.Is(cause, errReleased) && x.idle():
		g.end(cause)
	default:
		g.farewell = &farewell{cause, g.engine.clock + farewellTimeout}
		x.wanted = 1
		for _, l := range x.links {
			l.stageGoodbye()
		}
	}
}

// stageGoodbye puts DISC in the place of the requests that still wait.
func (l *link) stageGoodbye() {
	goodbye := l.goodbye()
	l.waiting = queue[*request]{}
	l.staged.push(goodbye)
	l.stagedEnd += int64(len(goodbye))
}

func (l *link) goodbye() []byte {
	return l.export.AppendRequest(nil, nbd.Request{Command: nbd.CmdDisconnect})
}

// pushFarewell is push during a farewell.
func (x *export) pushFarewell(f *farewell) (owed bool) {
	for _, l := range x.links {
		if !l.parted {
			owed = true
			l.push()
		}
	}
	if !owed || x.gen.engine.clock >= f.deadline {
		x.gen.end(f.cause)
	}
	return owed
}
