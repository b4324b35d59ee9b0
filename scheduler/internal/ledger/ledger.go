// Package ledger knows where each block of a plan is, and writes the journal's
// events. A block's state stands here and nowhere else:
//
//	Owed → InFlight → Written → Done
//	 ↑________|__________|
//
// A block goes back to Owed when its work is lost, and rests in Bad while part of
// it cannot be read. Every move is asserted.
package ledger

import (
	"math"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/turn"
)

// Place is where a block is. Places are bits, so that they make sets.
type Place uint8

// The places.
const (
	Done     Place = 1 << iota // confirmed or checked, or not in the plan
	Owed                       // waits to be started
	InFlight                   // a slot or a client's write has it
	Written                    // acknowledged, and waits for a flush
	Bad                        // left unfinished, or for later, because of unreadable bytes
)

// Follower hears which blocks come back to the plan, and which leave it.
type Follower interface {
	Need(blocks journal.Span)
	Forget(blocks journal.Span)
}

// Config describes a plan.
type Config struct {
	// State becomes the ledger's. NextSum is journal.Store.NextSum.
	State   *journal.State
	NextSum func(from int64) (int64, journal.Sum, error)
	Blocks  journal.RangeMap[bool]

	Writes bool // the plan may change the destination
	// Clients may write too. They must find each block either owed or confirmed,
	// so results are not batched.
	Clients bool
	// ResultsEvery is how often results that need no flush are recorded.
	ResultsEvery time.Duration
	// Hold keeps all writes back at first. LateFor is how long a write on a lost
	// connection may still land, and InheritedFor the same for an earlier process's.
	Hold, LateFor, InheritedFor time.Duration
	Followers                   []Follower
}

// Ledger is the account of one plan.
type Ledger struct {
	// State is the fold of all events so far, synced or not, and Job its job.
	State *journal.State
	Job   *journal.Job
	// Totals are recorded with each checkpoint.
	Totals journal.Summary
	// LeftBytes are those of the blocks that are not Done.
	LeftBytes int64

	config   Config
	turn     *turn.Turn
	owed     journal.RangeMap[bool]
	places   journal.RangeMap[Place] // of the blocks that are neither Owed nor Done
	inFlight int64
	bad      int64
	expected map[int64]expectation
	lastSums uint64 // the latest event that changed checksums

	claims
	checkpoint
	lateWrites
}

// New opens the account of a plan.
func New(t *turn.Turn, config Config) *Ledger {
	l := &Ledger{
		State: config.State, Job: &config.State.Job, Totals: config.State.Summary,
		config: config, turn: t, owed: config.Blocks.Clone(), expected: map[int64]expectation{},
	}
	for blocks := range l.owed.All() {
		l.LeftBytes += l.Job.Bytes(blocks).Len()
	}
	l.flushedAt, l.talliedAt, l.lost = t.Now, t.Now, map[int64]Write{}
	if config.Writes {
		l.openForWriting()
	}
	return l
}

func (l *Ledger) emit(e journal.Event) {
	l.turn.Events = append(l.turn.Events, e)
	if e.Kind != journal.Transition {
		l.State.Apply(&l.turn.Events[len(l.turn.Events)-1])
	}
	if e.Kind == journal.Confirm {
		l.lastSums = l.turn.Appended + uint64(len(l.turn.Events))
	}
}

// Place returns where a block is, and the first block after it that may be elsewhere.
func (l *Ledger) Place(block int64) (Place, int64) {
	owed, end := l.owed.At(block)
	if owed {
		return Owed, end
	}
	place, placeEnd := l.places.At(block)
	return max(place, Done), min(end, placeEnd)
}

// Is reports whether a block is in one of some places.
func (l *Ledger) Is(block int64, places Place) bool {
	place, _ := l.Place(block)
	return place&places != 0
}

// move returns the blocks that it moved: a stream may have ended before the others.
func (l *Ledger) move(blocks journal.Span, from, to Place) journal.Span {
	blocks.End = max(min(blocks.End, l.Job.Blocks().End), blocks.Start)
	for pos := blocks.Start; pos < blocks.End; {
		place, end := l.Place(pos)
		turn.Assert(place&from != 0, "a block moves only along its way")
		l.count(place, pos-min(end, blocks.End))
		pos = end
	}
	l.count(to, blocks.Len())
	l.owed.Set(blocks, to == Owed)
	l.places.Set(blocks, to&^(Owed|Done))
	return blocks
}

func (l *Ledger) count(place Place, blocks int64) {
	switch place {
	case InFlight:
		l.inFlight += blocks
	case Bad:
		l.bad += blocks
	default:
	}
}

// Owed returns the first run of owed blocks from a block on.
func (l *Ledger) Owed(from int64) (journal.Span, bool) {
	run, _, ok := l.owed.Next(from)
	run.Start = max(run.Start, from)
	return run, ok
}

// AllOwed returns a copy of the set of owed blocks.
func (l *Ledger) AllOwed() journal.RangeMap[bool] { return l.owed.Clone() }

// Busy reports whether any block is owed or in flight.
func (l *Ledger) Busy() bool { return l.owed.Len() > 0 || l.inFlight > 0 }

// HasBad reports whether any block is Bad.
func (l *Ledger) HasBad() bool { return l.bad > 0 }

// Take puts blocks in flight, and reports whether an earlier attempt had claimed them.
func (l *Ledger) Take(blocks journal.Span) (replay bool) {
	l.move(blocks, Owed|Bad, InFlight)
	mark, _ := l.State.Marks.At(blocks.Start)
	c, _ := l.open.At(blocks.Start)
	return mark.Content == journal.Uncertain && c == claim{}
}

// Return makes blocks that are in flight owed again.
func (l *Ledger) Return(blocks journal.Span) { l.owe(blocks, InFlight) }

func (l *Ledger) owe(blocks journal.Span, from Place) {
	if blocks = l.move(blocks, from, Owed); blocks.Len() == 0 {
		return
	}
	for _, f := range l.config.Followers {
		f.Need(blocks)
	}
	l.Transition(blocks, journal.Claimed)
	l.turn.Again()
}

// Transition records how far blocks have come.
func (l *Ledger) Transition(blocks journal.Span, stage journal.Stage) {
	if l.config.Writes {
		l.emit(journal.Event{Kind: journal.Transition, Span: blocks, Stage: stage})
	}
}

// Skip takes blocks out of the plan, and records nothing of them.
func (l *Ledger) Skip(blocks journal.Span) { l.finish(blocks, Owed|InFlight) }

// Emit records an event that changes no block.
func (l *Ledger) Emit(e journal.Event) { l.emit(e) }

func (l *Ledger) finish(blocks journal.Span, from Place) {
	l.move(blocks, from, Done)
	for _, f := range l.config.Followers {
		f.Forget(blocks)
	}
	l.open.Clear(blocks)
	l.copies.Clear(blocks)
	delete(l.expected, blocks.Start)
	l.LeftBytes -= l.Job.Bytes(blocks).Len()
}

// SetAside gives up on a block in flight that the source cannot give.
func (l *Ledger) SetAside(n int64) { l.move(block.One(n), InFlight, Bad) }

// Postpone sets owed blocks aside.
func (l *Ledger) Postpone(blocks journal.Span) { l.move(blocks, Owed, Bad) }

// Retake undoes Postpone and SetAside.
func (l *Ledger) Retake(blocks journal.Span) { l.owe(blocks, Bad) }

// Shorten ends the job where its source, a stream, has ended.
func (l *Ledger) Shorten(length int64) {
	job := *l.Job
	job.Length = length
	l.move(journal.Span{Start: job.Blocks().End, End: math.MaxInt64}, Owed|InFlight, Done)
	l.emit(journal.Event{Kind: journal.Define, Job: &job})
}

// Steer changes the job's course.
func (l *Ledger) Steer(change func(*journal.Course)) {
	course := l.State.Course
	change(&course)
	l.emit(journal.Event{Kind: journal.Steer, Course: &course})
	l.turn.Gate()
}
