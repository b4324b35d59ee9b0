package link

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

const (
	// maxSuspects bounds the crashes that are remembered.
	maxSuspects = 16
	// minMountPatience is the least time that a volume is given to be mounted, however short Terms.Timeout is.
	minMountPatience = 10 * time.Second
)

// crashes tells a helper that dies at one request from one that dies now and then.
//
// A helper dies with many requests unanswered, and the suspect is the first of them
// on the disk, since that is sent first again. One that is later answered was innocent.
type crashes struct {
	first    *place // of the generation that is being lost
	suspects []place
	// falseStarts counts the latest attempts that the helper has ended by its own fault, before it offered a disk.
	falseStarts int
	firstFalse  time.Time // when the first of them ended
}

// place is where a request starts on its disk.
type place struct {
	kind   transport.Kind
	offset int64
}

// Unanswered shows a request that is lost with its generation. Blame follows the last.
func (l *Link) Unanswered(kind transport.Kind, offset int64) {
	switch first := l.first; {
	case kind == transport.Lock, kind == transport.Stat, kind == transport.Record: // no helper sees these
	case first == nil, kind != transport.Flush && (first.kind == transport.Flush || offset < first.offset):
		l.first = &place{kind, offset}
	}
}

// Blame halts the plan if cause is the second crash at one request.
func (l *Link) Blame(cause error) {
	first := l.first
	switch l.first = nil; {
	case first == nil || !errors.Is(cause, transport.ErrCrashed) || !l.Needed || l.Optional:
	case slices.Contains(l.suspects, *first):
		where := fmt.Sprintf("at or after byte %d", first.offset)
		if first.kind == transport.Flush {
			where = "a flush"
		}
		l.Condemn(fmt.Errorf("the %s's helper has failed twice at the same request (%s): %s", l.Side, where, cause.Error()))
	default:
		l.suspects = append(l.suspects[max(len(l.suspects)-maxSuspects+1, 0):], *first)
	}
}

// Acquit follows any answer to a request for these bytes of the disk.
func (l *Link) Acquit(kind transport.Kind, bytes journal.Span) {
	l.suspects = slices.DeleteFunc(l.suspects, func(p place) bool {
		return p.kind == kind && (kind == transport.Flush || bytes.Start <= p.offset && p.offset < bytes.End)
	})
}

// countStart comes before the link goes down.
func (l *Link) countStart(cause error) {
	if l.falseStarts++; l.state != connecting || !errors.Is(cause, transport.ErrCrashed) {
		l.falseStarts = 0
	} else if l.falseStarts == 1 {
		l.firstFalse = l.turn.Now
	}
}

// awaitsVolume reports whether the helper misses a file that the job has had, and that may yet come
// back: a host that has restarted takes logins before it has mounted its volumes.
func (l *Link) awaitsVolume(cause error) bool {
	patience := max(l.Timeout, minMountPatience)
	if !l.Known || l.falseStarts == 0 || !errors.Is(cause, syscall.ENOMEDIUM) || l.turn.Now.Sub(l.firstFalse) >= patience {
		return false
	}
	if l.falseStarts == 1 {
		l.turn.Note("waiting", l.Side.String(), fmt.Sprintf("up to %s for its volume to be mounted, since the helper misses a file", patience))
	}
	return true
}

// neverStarts takes the handshake for a request like any other. A helper that
// has given its reason, and has never worked for this process, gets no second try.
func (l *Link) neverStarts(cause error) bool {
	return !errors.Is(cause, transport.ErrUnusable) && !errors.Is(cause, transport.ErrBusy) &&
		(l.falseStarts > 1 || l.falseStarts > 0 && !l.Met && errors.Is(cause, transport.ErrRejected))
}

func (l *Link) abandonHelper(cause error) {
	if l.Known {
		l.Condemn(fmt.Errorf("the %s's helper cannot start: %w", l.Side, cause))
	} else {
		l.unreachable()
	}
}

// Condemn halts the plan because this side can never work.
func (l *Link) Condemn(why error) {
	l.turn.Halt(turn.Classify(turn.ErrUnreachable, turn.Classify(transport.ErrUnusable, why)))
}
