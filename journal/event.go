package journal

import (
	"strings"
	"syscall"
	"time"
)

// Kind says what an Event records, and so which of its fields count.
type Kind uint8

// The events. Span is in blocks unless it says bytes.
const (
	// Define sets the Job: first, and again whenever anything in it changes.
	Define Kind = iota + 1
	// Transition moves Span to Stage.
	Transition
	// Claim says that Span may be written, and retires all that was known of it.
	Claim
	// Confirm says that the destination durably holds Span with this Content.
	// Sums has one checksum for each block, or is empty if all are zero.
	Confirm
	// Keep confirms Span for this pass with the content that it had before.
	Keep
	// Own says that a client may write Span, which must be confirmed. It stays
	// so, as Foreign, and the source is never copied over it.
	Own
	// Attest offers a Witness in a confirmed block, which may have Changed.
	Attest
	// Unreadable records the Errno of the source's bytes in Span; zero clears it.
	Unreadable
	// Check records the Verdict of a verification on Span.
	Check
	// Tally replaces the Summary.
	Tally
	// Remark adds a Note to the history.
	Remark
	// Rescue says that the destination durably holds what the source once gave for the
	// bytes in Span, whose block has an unreadable range.
	Rescue
	// Steer replaces the Course.
	Steer
	// Enlist stores a Chunk of a list, which counts once the Course names that.
	Enlist
	// Prune deletes the lists of earlier batches that the Course does not name.
	Prune
)

// Event is one change to a job's State.
type Event struct {
	Kind    Kind
	Stage   Stage
	Content Content
	Verdict Verdict
	Errno   syscall.Errno
	Span    Span
	Sums    []Sum
	Witness Witness
	Job     *Job
	Summary *Summary
	Note    *Note
	Course  *Course
	Chunk   *Chunk
	// Changed says that a pass wrote over what an earlier one had confirmed.
	Changed bool
}

// Stage is how far an unconfirmed block has come.
type Stage uint8

// The stages. A block whose slot is empty is Claimed or Written.
const (
	Claimed Stage = iota
	Requesting
	Reading
	Writing
	Confirming
	Written
)

func (s Stage) String() string {
	return [...]string{"claimed", "requesting", "reading", "writing", "confirming", "written"}[s]
}

// Content says what is known of a block on the destination.
type Content uint8

// The contents.
const (
	Untouched Content = iota // the job has never claimed it
	Uncertain                // claimed, and not confirmed since
	Summed                   // it matches its checksum, or is zero if it has none
	Cloned                   // copied by the filesystem, without a checksum
	Foreign                  // a client has written to it
	// Patched has the checksum of the source, but only some of its pages were
	// written. Nothing has shown that the others are right.
	Patched
)

// HasSum reports whether a block with this content should match a checksum.
func (c Content) HasSum() bool { return c == Summed || c == Patched }

// Mark is a block's Content and the pass that last claimed or confirmed it.
type Mark struct {
	Content Content
	Pass    uint32
}

// Verdict is what a verification found.
type Verdict uint8

// The verdicts.
const (
	Unchecked Verdict = iota
	Sound
	Damaged  // the destination no longer holds what was copied
	Diverged // it differs from a source that no longer holds what was copied
)

// Sum is an XXH3-128 checksum. The zero Sum stands for bytes that are all zero.
type Sum struct{ Hi, Lo uint64 }

// Summary holds the running totals of a pass, and how the last run left things.
type Summary struct {
	ReadBytes, WrittenBytes, ZeroedBytes, ReplayedBytes int64

	Links [2]Link
	// Volatile is set once a destination has offered neither FLUSH nor FUA.
	Volatile bool
	// Verifying names the kind of verification that has begun and is unfinished.
	// It is for show: Course.Check says how to go on.
	Verifying string
	// Error is why the last run failed.
	Error string
	// Unsettled is set if a write may have been abandoned in flight, and so may still land.
	Unsettled bool
}

// Link is how one side was last reached.
type Link struct {
	Engine      string
	Connections int64
	Reconnects  int64
}

// Note is one line of a job's history.
type Note struct {
	Time time.Time
	// Topic is one of started, stopped, failed, complete, link-lost,
	// reconnected, bad-range, verified and warning.
	Topic string
	// Side is "source", "destination" or empty.
	Side string
	// Text may quote a server, so a terminal needs it escaped. The history keeps
	// its first 2 KiB.
	Text string
}

func (n Note) clipped() Note {
	if len(n.Text) > maxNoteBytes {
		n.Text = strings.Clone(strings.ToValidUTF8(n.Text[:maxNoteBytes], ""))
	}
	return n
}
