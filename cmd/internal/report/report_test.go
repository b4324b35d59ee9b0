package report

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/scheduler"
)

func nearlyDone() status.Status {
	return status.Status{
		State: status.Running, SizeBytes: 1000 << 20, ConfirmedBytes: 1000<<20 - 1, Percent: 99.9,
		BytesPerSecond: 1000 << 20, ETASeconds: new(int64(3599)), Live: &status.Live{WorkPercent: 99.9},
	}
}

// play follows a job through one lost link to an outcome.
func play(config Config, outcome Outcome) (stdout, stderr string) {
	var out, errs bytes.Buffer
	config.Stdout, config.Stderr, config.Screen = &out, &errs, func() text.Screen { return text.Screen{} }
	r := New(config)
	r.Follow(nearlyDone)
	r.Note(journal.Note{Topic: "link-lost", Side: "source", Text: "it said \x1b[2J"})
	r.Finish(outcome)
	r.Close()
	return out.String(), errs.String()
}

func TestJSONLinesEachHaveATypeAndEndInTheOutcome(t *testing.T) {
	stdout, _ := play(Config{JSON: true}, Outcome{
		Err:    &exit.Advice{Err: scheduler.ErrDiffers, Next: "nbdcpy verify --repair"},
		Status: new(nearlyDone()), Verification: &recovery.Report{Damaged: []journal.Span{{Start: 5, End: 7}}},
	})
	var types []string
	for line := range strings.Lines(stdout) {
		var decoded struct{ Type string }
		if err := json.Unmarshal([]byte(line), &decoded); err != nil {
			t.Fatal(err)
		}
		if decoded.Type != "progress" {
			types = append(types, decoded.Type)
		}
	}
	if got := strings.Join(types, " "); got != "start event error" {
		t.Errorf("types: %s", got)
	}
	for _, want := range []string{`"exit_code":65`, `"error":"the data differs"`, `"damaged":[{"offset":5,"length":2}]`, `"next":"nbdcpy verify --repair"`} {
		if !strings.Contains(stdout, want) {
			t.Errorf("no %s in %s", want, stdout)
		}
	}
}

func TestTheConsoleEscapesWhatServersSayAndEndsWithTheNextCommand(t *testing.T) {
	stdout, stderr := play(Config{}, Outcome{Err: &exit.Advice{Err: errors.New("bad\x07"), Next: "nbdcpy resume"}})
	if stdout != "" || !strings.Contains(stderr, `source: link lost: it said \x1b[2J`) || !strings.HasSuffix(stderr, "nbdcpy: bad\\a\nTo go on: nbdcpy resume\n") {
		t.Errorf("stdout %q, stderr %q", stdout, stderr)
	}
}

func TestQuietSuccessPrintsNothing(t *testing.T) {
	if stdout, stderr := play(Config{Quiet: true}, Outcome{Summary: "complete", Verification: &recovery.Report{}}); stdout+stderr != "" {
		t.Errorf("printed %q", stdout+stderr)
	}
}

func TestAJSONLogHasNothingButJSON(t *testing.T) {
	_, stderr := play(Config{LogFormat: "json"}, Outcome{Err: exit.Advise(errors.New("bad"), "advice")})
	for line := range strings.Lines(stderr) {
		if !json.Valid([]byte(line)) {
			t.Errorf("not JSON: %s", line)
		}
	}
	if !strings.Contains(stderr, `"advice":["advice"]`) {
		t.Errorf("no advice in %s", stderr)
	}
}

func TestAHundredPercentIsWrittenOnlyOnSuccess(t *testing.T) {
	for want, err := range map[string]error{"99/100\n100/100\n": nil, "99/100\n": scheduler.ErrStopped} {
		var got bytes.Buffer
		if play(Config{Percentages: &got}, Outcome{Err: err}); got.String() != want {
			t.Errorf("got %q, want %q", &got, want)
		}
	}
}

func TestAStalledReaderDoesNotHoldUpTheJob(t *testing.T) {
	reader, writer := io.Pipe()
	r := New(Config{Stderr: writer})
	for range 10 * queueLength {
		r.Note(journal.Note{Time: time.Now(), Topic: "warning"})
	}
	go func() {
		r.Close()
		writer.Close()
	}()
	all, _ := io.ReadAll(reader)
	if lines := bytes.Count(all, []byte("\n")); lines == 0 || lines > queueLength+1 {
		t.Errorf("%d lines were kept", lines)
	}
}

func TestTheBarNeverWrapsAndIsNotFullBeforeTheEnd(t *testing.T) {
	for columns := 20; columns < 200; columns++ {
		line := bar(new(nearlyDone()), text.Screen{Columns: columns})
		if len(line) >= columns || !strings.Contains(line, "99.9%") || strings.Contains(line, "#]") || columns >= 40 && !strings.HasSuffix(line, "ETA 59m59s") {
			t.Errorf("at %d columns: %q", columns, line)
		}
	}
}
