package journal

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/cockroachdb/pebble/v2"
)

// load rebuilds the state. It leaves the checksums on disk.
func (s *Store) load() (err error) {
	defer contain(&err)
	it, err := s.db.NewIter(&pebble.IterOptions{UpperBound: []byte{keySums}})
	if err != nil {
		return err
	}
	l := loader{state: s.state}
	for it.First(); it.Valid() && err == nil; it.Next() {
		err = l.record(it.Key(), it.Value())
	}
	if err := errors.Join(err, it.Close()); err != nil {
		return err
	}
	if err := l.finish(); err != nil {
		return err
	}
	s.commits.Store(l.commits.last)
	if s.inferred = !l.steered; s.inferred {
		s.state.Course = inferCourse(s.state)
	}
	s.strict.Store(l.served || s.state.Course.Kind == Served)
	s.firstTurn, s.nextTurn, s.nextNote = l.firstTurn, l.nextTurn, l.nextNote
	return nil
}

// loader folds records, which come in key order, into a State.
type loader struct {
	state                         *State
	in                            codec
	notes                         []numberedNote
	firstTurn, nextTurn, nextNote uint64
	commits                       commits
	served                        bool  // a client has written
	steered                       bool  // the Course is stored
	prefix                        byte  // of the last record
	end                           int64 // of the last run with that prefix

	// Decoding through these spares an allocation for each of a million runs.
	mark    Mark
	verdict Verdict
}

type numberedNote struct {
	number uint64
	note   Note
}

func (l *loader) record(key, value []byte) error {
	if len(key) == 0 || len(key) != keyLength(key[0]) {
		return fmt.Errorf("unknown key %x", key)
	}
	if key[0] != l.prefix {
		l.prefix, l.end = key[0], 0
	}
	var number int64
	if len(key) == 9 {
		number = int64(binary.BigEndian.Uint64(key[1:]))
	}
	l.in = reader(value)
	c, state := &l.in, l.state
	switch key[0] {
	case keyJob:
		c.job(&state.Job)
	case keyCourse:
		c.course(&state.Course)
		l.steered = true
	case keyCommits:
		c.commits(&l.commits)
	case keySummary:
		c.summary(&state.Summary)
	case keyWitnesses:
		c.witnesses(&state.Witnesses)
	case keyMarks:
		span := l.run(number)
		c.mark(&l.mark)
		c.require(l.mark.Pass <= state.Job.Pass && span.End <= state.Job.Blocks().End)
		state.Marks.Append(span, l.mark)
		l.served = l.served || l.mark.Content == Foreign
		if state.Confirmed(l.mark) {
			state.confirmedBlocks += span.Len()
		}
	case keyVerdicts:
		span := l.run(number)
		c.verdict(&l.verdict)
		state.Verdicts.Append(span, l.verdict)
	case keyBad:
		e := Event{Kind: Unreadable, Span: l.run(number)}
		c.errno(&e.Errno)
		state.Apply(&e)
	case keyRescued:
		state.Rescued.Append(l.run(number), true)
	case keyHistory:
		var n numberedNote
		fixed(c, &n.number, 8)
		c.note(&n.note)
		l.notes = append(l.notes, n)
	case keyStages:
		fixed(c, &l.firstTurn, 8)
		l.nextTurn = l.firstTurn
		l.transitions()
	case keyTurn:
		var turn uint64
		if fixed(c, &turn, 8); turn != l.nextTurn {
			return nil
		}
		l.nextTurn++
		l.transitions()
	default:
		c.require(false)
	}
	if !c.exhausted() {
		return fmt.Errorf("malformed record under key %x", key)
	}
	if c.tooNew {
		return fmt.Errorf("%w under key %x", errUnknownField, key)
	}
	return nil
}

func keyLength(prefix byte) int {
	switch prefix {
	case keyBad, keyRescued, keyHistory, keyMarks, keyTurn, keyVerdicts:
		return 9
	}
	return 1
}

// run reads the length of a run that ends at end, and follows the last one.
func (l *loader) run(end int64) Span {
	var length int64
	l.in.int64s(&length)
	l.in.require(length > 0 && end > l.end && length <= end-l.end)
	l.end = end
	return Span{end - length, end}
}

func (l *loader) transitions() {
	for e := (Event{Kind: Transition}); len(l.in.buf) > 0; l.state.Apply(&e) {
		if l.in.transition(&e.Span, &e.Stage); l.in.bad {
			return
		}
	}
}

func (l *loader) finish() error {
	if l.state.Job.Pass == 0 {
		return errors.New("the job's record is missing")
	}
	if n := l.commits; n.count != n.last || n.count == 0 {
		return fmt.Errorf("it holds %d of its first %d commits", n.count, n.last)
	}
	slices.SortFunc(l.notes, func(a, b numberedNote) int { return cmp.Compare(a.number, b.number) })
	for _, n := range l.notes {
		l.state.History = append(l.state.History, n.note)
		l.nextNote = n.number + 1
	}
	return nil
}
