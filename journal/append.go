package journal

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/cockroachdb/pebble/v2"
)

// Each key is one of these bytes and, for the lists, a 64-bit number.
const (
	keyBad       = 'b' // + end of a run of bytes
	keyRescued   = 'g' // + end of a run of bytes
	keyHistory   = 'h' // + number of a note, modulo maxNotes
	keyJob       = 'j'
	keyCourse    = 'k'
	keyMarks     = 'm' // + end of a run of blocks
	keyCommits   = 'n'
	keySummary   = 'r'
	keyStages    = 's'
	keyTurn      = 't' // + turns since the snapshot of stages
	keyVerdicts  = 'v' // + end of a run of blocks
	keyWitnesses = 'w'
	keySums      = 'x' // + page
	keyLists     = 'y' // + 32-bit ID + end of a chunk of ranges
)

// maxTurns bounds the turns that are kept behind the snapshot of stages.
const maxTurns = 1024

func numbered(buf []byte, prefix byte, n uint64) []byte {
	return binary.BigEndian.AppendUint64(append(buf[:0], prefix), n)
}

// Append records events as one atomic batch. They survive a crash only once a
// later Sync has returned. Transitions are logged as they come; every other
// event advances the snapshot by its difference.
func (s *Store) Append(events []Event) error {
	if err := s.fuse.err(); err != nil || len(events) == 0 {
		return s.failure(nil)
	}
	s.batch.Reset()
	var seen [Prune + 1]bool
	if s.inferred && s.folder.format < format {
		s.fuse.blow(s.folder.upgrade())
	}
	seen[Steer], s.inferred = s.inferred, false
	for i := range events {
		e := &events[i]
		seen[e.Kind] = true
		if err := s.record(e); err != nil {
			s.fuse.blow(err) // the state in memory is now ahead of the store
			return s.failure(nil)
		}
		s.state.Apply(e)
	}
	if seen[Define] {
		s.out.job(&s.state.Job)
		s.set(keyJob)
	}
	if seen[Steer] {
		s.out.course(&s.state.Course)
		s.set(keyCourse)
	}
	if seen[Tally] {
		s.out.summary(&s.state.Summary)
		s.set(keySummary)
	}
	if seen[Attest] || seen[Claim] || seen[Own] {
		s.out.witnesses(&s.state.Witnesses)
		s.set(keyWitnesses)
	}
	if seen[Confirm] || seen[Keep] || seen[Define] || s.nextTurn-s.firstTurn >= maxTurns {
		s.snapshotStages()
	} else if seen[Transition] {
		s.logTurn(events)
	}
	writeTouched(s, keyMarks, &s.state.Marks, (*codec).mark)
	writeTouched(s, keyVerdicts, &s.state.Verdicts, (*codec).verdict)
	writeTouched(s, keyBad, &s.state.Bad, (*codec).errno)
	writeTouched(s, keyRescued, &s.state.Rescued, func(*codec, *bool) {})
	s.writeSums()
	s.commit(seen != [Prune + 1]bool{Transition: true})
	if seen[Define] {
		s.defined.Store(true)
		s.unsynced.Store(true) // a Sync may have come between, and not published
	}
	return s.failure(nil)
}

// commit hands the batch to Pebble, and counts it if it changes the snapshot.
func (s *Store) commit(counted bool) {
	number := s.commits.Load()
	if counted {
		number++
		s.out.commits(&commits{count: 1, last: number})
		s.key = append(s.key[:0], keyCommits)
		s.fuse.blow(s.batch.Merge(s.key, s.out.buf, nil))
		s.out.buf = s.out.buf[:0]
	}
	if s.fuse.err() == nil {
		s.fuse.blow(s.db.Apply(s.batch, pebble.NoSync))
	}
	s.commits.Store(number)
	s.unsynced.Store(true)
}

// record handles the parts of an event that State does not keep, or keeps
// without their numbers.
func (s *Store) record(e *Event) error {
	switch e.Kind {
	case Define:
		return s.retireSums(Span{e.Job.Blocks().End, everything.End})
	case Claim, Own, Confirm:
		if !s.state.Job.Blocks().Covers(e.Span) || len(e.Sums) > 0 && int64(len(e.Sums)) != e.Span.Len() {
			return fmt.Errorf("blocks %v with %d checksums do not fit the job", e.Span, len(e.Sums))
		}
		if e.Kind == Own {
			s.strict.Store(true)
		}
		if err := s.retireSums(e.Span); err != nil || e.Kind != Confirm {
			return err
		}
		return s.sums.put(e.Span.Start, e.Sums)
	case Steer:
		if e.Course.Kind == Served {
			s.strict.Store(true)
		}
	case Enlist:
		s.writeChunk(e.Chunk)
	case Prune:
		return s.pruneLists()
	case Remark:
		fixed(&s.out, &s.nextNote, 8)
		note := e.Note.clipped()
		s.out.note(&note)
		s.setNumbered(keyHistory, s.nextNote%maxNotes)
		s.nextNote++
	default:
	}
	return nil
}

func (s *Store) retireSums(blocks Span) error {
	for span, mark := range s.state.Marks.Within(blocks) {
		if !mark.Content.HasSum() {
			continue
		}
		if err := s.sums.retire(span); err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) logTurn(events []Event) {
	fixed(&s.out, &s.nextTurn, 8)
	for i := range events {
		if e := &events[i]; e.Kind == Transition {
			s.out.transition(&e.Span, &e.Stage)
		}
	}
	s.setNumbered(keyTurn, s.nextTurn-s.firstTurn)
	s.nextTurn++
}

// snapshotStages drops the logged turns: their keys are used again, and their
// numbers give away the stale ones meanwhile.
func (s *Store) snapshotStages() {
	s.firstTurn = s.nextTurn
	fixed(&s.out, &s.firstTurn, 8)
	for span, stage := range s.state.stages.All() {
		s.out.transition(&span, &stage)
	}
	s.set(keyStages)
}

// writeTouched stores the runs of m that changed since the last call.
func writeTouched[V comparable](s *Store, prefix byte, m *RangeMap[V], value func(*codec, *V)) {
	if len(m.touched) == 0 {
		return
	}
	slices.Sort(m.touched)
	var stored V
	for _, end := range slices.Compact(m.touched) {
		var span Span
		if span, stored, _ = m.Next(end - 1); span.End == end {
			length := span.Len()
			s.out.int64s(&length)
			value(&s.out, &stored)
		}
		s.setNumbered(prefix, uint64(end))
	}
	m.touched = m.touched[:0]
}

func (s *Store) set(prefix byte) {
	s.key = append(s.key[:0], prefix)
	s.emit()
}

func (s *Store) setNumbered(prefix byte, n uint64) {
	s.key = numbered(s.key, prefix, n)
	s.emit()
}

// emit stores the encoded record under s.key; an empty record deletes the key.
func (s *Store) emit() {
	if s.out.bad {
		s.fuse.blow(fmt.Errorf("the record for key %q could not be read back", s.key))
	}
	if len(s.out.buf) == 0 {
		s.fuse.blow(s.batch.Delete(s.key, nil))
	} else {
		s.fuse.blow(s.batch.Set(s.key, s.out.buf, nil))
	}
	s.out = codec{buf: s.out.buf[:0]}
}
