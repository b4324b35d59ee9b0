package link

import (
	"errors"
	"fmt"
	"slices"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/turn"
	"nbdcpy/transport"
)

// maxSuspects bounds the crashes that are remembered.
const maxSuspects = 16

// crashes tells a helper that dies at one request from one that dies now and then.
//
// A helper dies with many requests unanswered, and the suspect is the first of them
// on the disk, since that is sent first again. One that is later answered was innocent.
type crashes struct {
	first    *place // of the generation that is being lost
	suspects []place
	// falseStarts counts the latest attempts that the helper has ended by its own fault, before it offered a disk.
	falseStarts int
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
	}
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
