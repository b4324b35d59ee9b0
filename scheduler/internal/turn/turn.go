// Package turn is what the scheduler's parts share: the time of the present turn
// of the loop, and the output that they add to it.
package turn

import (
	"errors"
	"time"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// Idle bounds the time between turns, so that stalls and progress are seen.
const Idle = 100 * time.Millisecond

// Turn collects one turn's work. The loop appends the Events before it submits
// the Ops; work that needs an event to be durable as well waits behind a Gate.
type Turn struct {
	Now    time.Time
	Synced uint64 // how many of the plan's events are durable

	Events []journal.Event
	Ops    []transport.Op
	Sync   bool      // something waits for these events to be durable
	Wake   time.Time // the next turn is due then at the latest

	// Halting says why the plan is winding down, and HaltedAt since when.
	Halting  error
	HaltedAt time.Time
	NoWrites bool // not even clients' writes may go on

	Appended uint64 // the plan's events before this turn's
}

// Begin starts a turn.
func (t *Turn) Begin(now time.Time, synced uint64) {
	t.Now, t.Synced, t.Wake = now, synced, now.Add(Idle)
}

// Clear empties the output once the loop has acted on it.
func (t *Turn) Clear() {
	t.Appended += uint64(len(t.Events))
	t.Events, t.Ops, t.Sync = t.Events[:0], t.Ops[:0], false
}

// Reached reports whether it is that time yet, and asks for a turn then if not.
func (t *Turn) Reached(at time.Time) bool {
	if t.Now.Before(at) && at.Before(t.Wake) {
		t.Wake = at
	}
	return !t.Now.Before(at)
}

// Again asks for another turn at once.
func (t *Turn) Again() { t.Wake = t.Now }

// Gate asks for a sync, and returns the value of Synced that will cover all events so far.
func (t *Turn) Gate() uint64 {
	t.Sync = true
	return t.Appended + uint64(len(t.Events))
}

// Note adds a line to the history, which an outage has no checkpoint to carry.
func (t *Turn) Note(topic, side, text string) {
	const maxBytes = 1024 // it may quote a server
	note := journal.Note{Time: t.Now, Topic: topic, Side: side, Text: text[:min(len(text), maxBytes)]}
	t.Events, t.Sync = append(t.Events, journal.Event{Kind: journal.Remark, Note: &note}), true
}

// Halt winds the plan down. The first real failure is the one that is reported.
func (t *Turn) Halt(err error) {
	if t.Halting == nil {
		t.HaltedAt = t.Now
	}
	if t.Halting == nil || errors.Is(t.Halting, ErrStopped) {
		t.Halting = err
	}
}

// Abort is Halt for a destination that must take no more writes.
func (t *Turn) Abort(err error) {
	t.NoWrites = true
	t.Halt(err)
}
