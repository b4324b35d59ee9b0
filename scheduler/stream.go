package scheduler

import (
	"errors"
	"fmt"

	"nbdcpy/journal"
)

// streamEnded shortens the job to where its source ended.
func (m *machine) streamEnded(length int64) {
	if length >= m.job.Length {
		return
	}
	if !m.job.Unbounded {
		m.halt(fmt.Errorf("the source ended after %d of %d bytes", length, m.job.Length))
		return
	}
	job := *m.job
	job.Length = length
	m.emit(journal.Event{Kind: journal.Define, Job: &job})
	m.todo.Clear(journal.Span{Start: job.Blocks().End, End: allBlocks.End})
	m.streamEnd = true
}

// fitStream trims a filled slot to the job's length, and reports whether
// anything is left to write. An unbounded job is one byte longer than the
// destination, so that a source which fills it has proved too long.
func (m *machine) fitStream(s *slot) bool {
	s.bytes.End = min(s.bytes.End, m.job.Length)
	if m.job.Unbounded && !m.streamEnd && s.bytes.End == m.job.Length {
		m.halt(errors.New("the source is longer than the destination"))
		return false
	}
	return s.bytes.Len() > 0
}
