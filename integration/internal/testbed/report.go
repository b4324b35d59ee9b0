package testbed

import (
	"encoding/json"
	"strings"
)

// JSONLine has the fields of every type of line that --json prints.
type JSONLine struct {
	Type, Event, Side, Message, Next string
	ExitCode                         int   `json:"exit_code"`
	UnconfirmedBytes                 int64 `json:"unconfirmed_bytes"`
	Damaged                          []Stretch
}

// DecodeLines decodes one line of JSON or more.
func DecodeLines[Line any](b *Bed, text string) (lines []Line) {
	b.Helper()
	for raw := range strings.Lines(text) {
		var line Line
		if err := json.Unmarshal([]byte(raw), &line); err != nil {
			b.Fatalf("%v in %q", err, raw)
		}
		lines = append(lines, line)
	}
	if len(lines) == 0 {
		b.Fatalf("no line of JSON was printed")
	}
	return lines
}

// JSONLines is what a process has printed under --json.
func (b *Bed) JSONLines(p *Process) []JSONLine {
	b.Helper()
	return DecodeLines[JSONLine](b, p.Stdout())
}

// Live is what status --json says of a job's process.
type Live struct {
	PID         int
	Clients     int
	Bottleneck  string
	DoneBytes   int64   `json:"done_bytes"`
	WorkPercent float64 `json:"work_percent"`
	RateCap     int64   `json:"rate_cap"`
	QueuedBytes int64   `json:"queued_bytes"`
}

// Live returns zeroes if the job is not running.
func (b *Bed) Live() Live {
	b.Helper()
	return DecodeLines[struct{ Live Live }](b, b.Run(OK, "status", "--json").Stdout())[0].Live
}

// AwaitLive polls Live until a condition holds.
func (b *Bed) AwaitLive(p *Process, what string, condition func(Live) bool) {
	b.Helper()
	p.Until(what, func() bool { return condition(b.Live()) })
}
