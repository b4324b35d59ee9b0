package rangelist

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
)

// runBufferBytes is the buffer for writing a run, and for reading each in a merge.
const runBufferBytes = 32 << 10

type span struct{ start, end int64 }

// run is a part of the scratch file. It holds ascending spans that do not touch,
// each as two varints: the gap before it, and its length.
type run struct{ offset, bytes, spans int64 }

// sorter orders and merges any number of spans in the memory of one run.
type sorter struct {
	dir       string
	runLength int

	spans   []span
	scratch *os.File // nil while all fits in memory
	runs    []run
	written int64
	closed  bool
}

func (s *sorter) add(next span) error {
	if len(s.spans) == s.runLength {
		if err := s.spill(); err != nil {
			return err
		}
	}
	if n := len(s.spans); n == cap(s.spans) {
		// Few steps leave little garbage beside the last buffer.
		s.spans = append(make([]span, 0, min(max(256, 64*n), s.runLength)), s.spans...)
	}
	s.spans = append(s.spans, next)
	return nil
}

// tidy sorts and merges the spans in memory.
func (s *sorter) tidy() {
	slices.SortFunc(s.spans, func(a, b span) int { return cmp.Compare(a.start, b.start) })
	merged := s.spans[:0]
	for _, next := range s.spans {
		if last := len(merged) - 1; last >= 0 && next.start <= merged[last].end {
			merged[last].end = max(merged[last].end, next.end)
		} else {
			merged = append(merged, next)
		}
	}
	s.spans = merged
}

func (s *sorter) spill() (err error) {
	if s.scratch == nil {
		if s.scratch, err = os.CreateTemp(s.dir, ".nbdcpy-list-"); err != nil {
			return err
		}
		if err := os.Remove(s.scratch.Name()); err != nil {
			return err
		}
	}
	s.tidy()
	r := run{offset: s.written, spans: int64(len(s.spans))}
	w := bufio.NewWriterSize(s.scratch, runBufferBytes)
	var end int64
	var record []byte
	for _, next := range s.spans {
		record = binary.AppendUvarint(record[:0], uint64(next.start-end))
		record = binary.AppendUvarint(record, uint64(next.end-next.start))
		if _, err := w.Write(record); err != nil {
			return err
		}
		end = next.end
		r.bytes += int64(len(record))
	}
	s.runs, s.written, s.spans = append(s.runs, r), s.written+r.bytes, s.spans[:0]
	return w.Flush()
}

// finish leaves the spans either all in memory or all in runs.
func (s *sorter) finish() error {
	if s.scratch == nil {
		s.tidy()
		return nil
	}
	if err := s.spill(); err != nil {
		return fmt.Errorf("sorting the list: %w", err)
	}
	s.spans = nil
	return nil
}

func (s *sorter) each(do func(start, end int64) error) error {
	if s.closed {
		return errors.New("the list is closed")
	}
	if s.scratch != nil {
		cursors := make([]*cursor, len(s.runs))
		for i, r := range s.runs {
			cursors[i] = &cursor{r: bufio.NewReaderSize(io.NewSectionReader(s.scratch, r.offset, r.bytes), runBufferBytes), left: r.spans}
		}
		return merge(cursors, do)
	}
	for _, next := range s.spans {
		if err := do(next.start, next.end); err != nil {
			return err
		}
	}
	return nil
}

func (s *sorter) close() error {
	scratch := s.scratch
	*s = sorter{closed: true}
	if scratch == nil {
		return nil
	}
	return scratch.Close()
}
