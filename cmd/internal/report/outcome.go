package report

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"syscall"
	"time"

	"go.uber.org/zap"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/cmd/internal/units"
	"nbdcpy/recovery"
)

// maxListed bounds the damaged ranges that are listed for people.
const maxListed = 1000

// Outcome is how a command ended.
type Outcome struct {
	Err error
	// Status is the job's last, if it got that far.
	Status  *status.Status
	Elapsed time.Duration
	// Summary says what was done, if Err is nil.
	Summary string
	// Verification is set if one reached its end.
	Verification *recovery.Report
	// Measure is set by a dry run.
	Measure *Measure
	// Hash is a blkhash for standard output.
	Hash string
}

// Measure is what a dry run has found. A pipe leaves its sizes nil.
type Measure struct {
	DryRun    bool   `json:"dry_run"`
	SizeBytes *int64 `json:"size_bytes"`
	DataBytes *int64 `json:"data_bytes"`
}

// measureLine ends the JSON lines of a dry run.
type measureLine struct {
	lastLine
	Measure
}

type byteRange struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

type verification struct {
	CheckedBytes     int64       `json:"checked_bytes"`
	UnconfirmedBytes int64       `json:"unconfirmed_bytes"`
	SkippedBytes     int64       `json:"skipped_bytes"`
	ComparedBytes    int64       `json:"compared_bytes"`
	RepairedBytes    int64       `json:"repaired_bytes"`
	Damaged          []byteRange `json:"damaged"`
}

// lastLine ends the JSON lines. Its own fields hide those of the Status.
type lastLine struct {
	Type           string    `json:"type"`
	Time           time.Time `json:"time"`
	ExitCode       int       `json:"exit_code"`
	Message        string    `json:"message"`
	Error          *string   `json:"error"`
	Next           string    `json:"next,omitempty"`
	ElapsedSeconds float64   `json:"elapsed_seconds"`
	*status.Status
	*verification
}

// Finish reports an outcome, and ends the progress.
func (r *Reporter) Finish(o Outcome) {
	r.queue <- func() {
		r.unfollow()
		if r.outcome(o); o.Err == nil && !r.lost {
			r.percentage(100)
		}
	}
}

// Background reports that the job goes on without the command that started it.
func (r *Reporter) Background(s status.Status) {
	r.queue <- func() {
		r.outcome(Outcome{Status: &s, Summary: "running in the background; follow it with: " + text.Command("status", "--journal", s.Journal)})
	}
}

func (r *Reporter) outcome(o Outcome) {
	line := lastLine{Type: "result", Time: time.Now(), ExitCode: exit.Code(o.Err), Message: o.Summary, ElapsedSeconds: o.Elapsed.Seconds(), Status: o.Status}
	if o.Verification != nil {
		line.verification = verificationOf(o.Verification)
		if !r.config.JSON && (!r.config.Quiet || o.Err != nil) {
			_, _ = io.WriteString(r.config.Stdout, describe(o.Verification)) // the exit code has the verdict
		}
	}
	if o.Err != nil {
		line.Type, line.Message = "error", o.Err.Error()
		line.Error, line.Next = &line.Message, r.failure(o.Err)
	} else if o.Summary != "" {
		r.say(zap.InfoLevel, o.Summary)
	}
	var err error
	switch {
	case o.Measure != nil:
		err = emit(r, measureLine{line, *o.Measure})
	case o.Hash != "" && !r.config.JSON:
		_, err = fmt.Fprintln(r.config.Stdout, o.Hash)
	default:
		err = emit(r, line)
	}
	// A reader who has left does not want the result.
	if r.lost = err != nil && !errors.Is(err, syscall.EPIPE) && (o.Hash != "" || o.Measure != nil); r.lost {
		r.failure(lostResult(o.Hash, err))
	}
}

func lostResult(hash string, cause error) error {
	if hash == "" {
		return fmt.Errorf("cannot print the result: %w", cause)
	}
	return fmt.Errorf("the copy is complete and its blkhash is %s, which cannot be printed: %w", hash, cause)
}

// failure prints an error with its advice, and returns the command that goes on.
func (r *Reporter) failure(err error) (next string) {
	advice, ok := errors.AsType[*exit.Advice](err)
	if !ok {
		advice = &exit.Advice{}
	}
	message := strings.ReplaceAll(err.Error(), "\n", "; ")
	r.say(zap.ErrorLevel, message, zap.Int("exit_code", exit.Code(err)), zap.Strings("advice", advice.Lines), zap.String("next", advice.Next))
	if r.structured() {
		return advice.Next
	}
	var lines strings.Builder
	for _, line := range advice.Lines {
		lines.WriteString(text.Escape(line) + "\n")
	}
	if advice.Next != "" {
		lines.WriteString("To go on: " + text.Escape(advice.Next) + "\n")
	}
	_, _ = io.WriteString(r.config.Stderr, lines.String())
	return advice.Next
}

func verificationOf(report *recovery.Report) *verification {
	v := &verification{report.CheckedBytes, report.UnconfirmedBytes, report.SkippedBytes, report.ComparedBytes, report.RepairedBytes, []byteRange{}}
	for _, span := range report.Damaged {
		v.Damaged = append(v.Damaged, byteRange{span.Start, span.Len()})
	}
	return v
}

// describe puts a verification into words.
func describe(report *recovery.Report) string {
	var (
		b       strings.Builder
		damaged int64
	)
	for i, span := range report.Damaged {
		if damaged += span.Len(); i < maxListed {
			fmt.Fprintf(&b, "differs: offset %d, length %d\n", span.Start, span.Len())
		}
	}
	if more := len(report.Damaged) - maxListed; more > 0 {
		fmt.Fprintf(&b, "and %d more, which --json lists\n", more)
	}
	verdict := "no differences"
	if damaged > 0 {
		verdict = fmt.Sprintf("damage in %s, %s in all", units.Count(int64(len(report.Damaged)), "range"), units.Bytes(damaged))
	}
	fmt.Fprintf(&b, "Checked %s: %s.\n", units.Bytes(report.CheckedBytes), verdict)
	for _, fact := range []struct {
		bytes  int64
		format string
	}{
		{report.RepairedBytes, "Repaired %s from the source.\n"},
		{report.ComparedBytes, "Compared %s with the source: it was never read, so it has no checksums.\n"},
		{report.SkippedBytes, "Skipped %s that clients have written to.\n"},
		{report.UnconfirmedBytes, "Did not check %s that is not confirmed yet.\n"},
	} {
		if fact.bytes > 0 {
			fmt.Fprintf(&b, fact.format, units.Bytes(fact.bytes))
		}
	}
	return b.String()
}
