package status

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"slices"
	"strconv"
	"time"

	"nbdcpy/journal"
)

// Form is one way to write a Snapshot.
type Form string

// The forms. All but History start with a line that decodes as a Status.
const (
	// Brief has a bounded size, and what Render needs.
	Brief Form = "brief"
	// BriefMap adds a line of text for each confirmed range.
	BriefMap Form = "brief-map"
	// Full is `status --json`, and FullMap that with --map.
	Full    Form = "full"
	FullMap Form = "full-map"
	// History is a line of JSON for each Event.
	History Form = "history"
)

// maxFirstBad bounds Status.FirstBad.
const maxFirstBad = 3

// Event is a line of a job's history, as JSON.
type Event struct {
	Type    string    `json:"type"`
	Time    time.Time `json:"time"`
	Event   string    `json:"event"`
	Side    string    `json:"side,omitempty"`
	Message string    `json:"message"`
}

// EventOf converts a note.
func EventOf(note journal.Note) Event {
	return Event{Type: "event", Time: note.Time, Event: note.Topic, Side: note.Side, Message: note.Text}
}

// NewEncoder returns an encoder that leaves the & of a URI readable.
func NewEncoder(w io.Writer) *json.Encoder {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder
}

// Write streams the snapshot, in memory that does not grow with its ranges.
func (s *Snapshot) Write(w io.Writer, form Form) error {
	out := rangeWriter{Writer: bufio.NewWriterSize(w, 64<<10)}
	var err error
	switch form {
	case Brief, BriefMap:
		err = s.writeBrief(&out, form == BriefMap)
	case Full, FullMap:
		err = s.writeFull(&out, form == FullMap)
		out.text("\n")
	case History:
		for _, note := range s.history {
			if err == nil {
				err = NewEncoder(out).Encode(EventOf(note))
			}
		}
	default:
		err = fmt.Errorf("there is no form %q", form)
	}
	if err != nil {
		return err
	}
	return out.Flush()
}

// parts yields the state of a job, or those of a group's jobs. Their ranges count as if the disks lay end to end.
func (s *Snapshot) parts(yield func(start int64, state *journal.State) bool) {
	if s.disks == nil {
		yield(0, s.state)
	}
	var start int64
	for _, disk := range s.disks {
		if !yield(start, disk.state) {
			return
		}
		start += disk.SizeBytes
	}
}

func shifted(span journal.Span, by int64) journal.Span {
	return journal.Span{Start: span.Start + by, End: span.End + by}
}

func (s *Snapshot) bad(yield func(BadRange) bool) {
	for start, state := range s.parts {
		for bad := range badRanges(state) {
			if bad.Offset += start; !yield(bad) {
				return
			}
		}
	}
}

func (s *Snapshot) confirmed(yield func(journal.Span) bool) {
	for start, state := range s.parts {
		for span := range state.ConfirmedRanges() {
			if !yield(shifted(span, start)) {
				return
			}
		}
	}
}

func (s *Snapshot) writeBrief(out *rangeWriter, withMap bool) error {
	brief := s.Status
	if s.state != nil {
		brief.Picture = picture(s.state, s.data)
	}
	for bad := range s.bad {
		if brief.FirstBad = append(brief.FirstBad, bad); len(brief.FirstBad) == maxFirstBad {
			break
		}
	}
	if err := NewEncoder(out).Encode(brief); err != nil || !withMap {
		return err
	}
	for span := range s.confirmed {
		out.span("", span, " ", "\n")
	}
	return nil
}

// writeFull leaves the line open.
func (s *Snapshot) writeFull(out *rangeWriter, withMap bool) error {
	var head openObject
	fixed := s.Status
	fixed.Disks = nil // they come last, with their lists
	if err := NewEncoder(&head).Encode(fixed); err != nil {
		return err
	}
	out.text(string(head), `,"inflight":[`)
	out.started = false
	for start, state := range s.parts {
		for span, stage := range state.Inflight() {
			out.object(shifted(span, start), "state", stage.String())
		}
	}
	out.list("bad")
	for bad := range s.bad {
		out.object(bad.span(), "error", bad.Error)
	}
	out.list("damaged")
	for start, state := range s.parts {
		for _, span := range state.DamagedRanges() {
			out.span(out.comma()+`{"offset":`, shifted(span, start), `,"length":`, "}")
		}
	}
	if withMap {
		out.list("confirmed")
		for span := range s.confirmed {
			out.text(out.comma())
			out.span("[", span, ",", "]")
		}
	}
	if s.disks != nil {
		out.list("disks")
	}
	for i, disk := range s.disks {
		out.text(when(i > 0, ","))
		if err := disk.writeFull(out, withMap); err != nil {
			return err
		}
	}
	out.text("]}")
	return nil
}

// openObject takes one encoded object, and keeps it without its closing brace.
type openObject []byte

func (o *openObject) Write(p []byte) (int, error) {
	*o = slices.Clone(p[:len(p)-len("}\n")])
	return len(p), nil
}

// rangeWriter writes lists of ranges by hand, because reflection on a million
// of them is slow. Its first error is kept for Flush to report.
type rangeWriter struct {
	*bufio.Writer
	started bool // the present list has a member
}

func (w *rangeWriter) text(parts ...string) {
	for _, part := range parts {
		_, _ = w.WriteString(part)
	}
}

func (w *rangeWriter) comma() string {
	if w.started {
		return ","
	}
	w.started = true
	return ""
}

// list closes the present list and opens another.
func (w *rangeWriter) list(name string) {
	w.text(`],"`, name, `":[`)
	w.started = false
}

func (w *rangeWriter) span(before string, span journal.Span, between, after string) {
	b := strconv.AppendInt(append(w.AvailableBuffer(), before...), span.Start, 10)
	b = strconv.AppendInt(append(b, between...), span.Len(), 10)
	_, _ = w.Write(append(b, after...))
}

// object writes a range with one more field, whose value needs no escaping.
func (w *rangeWriter) object(span journal.Span, key, value string) {
	w.text(w.comma())
	w.span(`{"offset":`, span, `,"length":`, `,"`)
	w.text(key, `":"`, value, `"}`)
}

// badRanges merges neighbours, whatever their errors, under the first one's.
func badRanges(state *journal.State) iter.Seq[BadRange] {
	return func(yield func(BadRange) bool) {
		var run BadRange
		for span, errno := range state.Bad.All() {
			if run.Length > 0 && run.Offset+run.Length == span.Start {
				run.Length += span.Len()
				continue
			}
			if run.Length > 0 && !yield(run) {
				return
			}
			run = BadRange{span.Start, span.Len(), errno.Error()}
		}
		if run.Length > 0 {
			yield(run)
		}
	}
}
