// Package status describes a job at one moment, for scripts and for people.
package status

import (
	"errors"
	"math"
	"time"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/scheduler"
)

// The states of a job. Damaged and Missing appear only in lists of jobs, and Queued only among a VM's disks.
const (
	Running      = "running"
	Reconnecting = "reconnecting"
	Serving      = "serving"
	Interrupted  = "interrupted"
	Failed       = "failed"
	Complete     = "complete"
	Damaged      = "damaged"
	Missing      = "missing"
	Queued       = "queued"
)

// Version is that of the JSON. Fields may be added within a version.
const Version = 1

// Status is the part of `status --json` whose size is fixed; docs/scripting.md
// explains the fields. Snapshot.Write adds the lists of ranges.
type Status struct {
	Version     int       `json:"version"`
	Job         string    `json:"job"`
	Journal     string    `json:"journal"`
	Created     time.Time `json:"created,omitzero"`
	Completed   time.Time `json:"completed,omitzero"`
	Pass        uint32    `json:"pass"`
	State       string    `json:"state"`
	Source      Side      `json:"source"`
	Destination Side      `json:"destination"`

	SizeBytes      int64   `json:"size_bytes"`
	ConfirmedBytes int64   `json:"confirmed_bytes"`
	Percent        float64 `json:"percent"`
	ReadBytes      int64   `json:"read_bytes"`
	WrittenBytes   int64   `json:"written_bytes"`
	ZeroedBytes    int64   `json:"zeroed_bytes"`
	ReplayedBytes  int64   `json:"replayed_bytes"`
	BadBytes       int64   `json:"bad_bytes"`
	RescuedBytes   int64   `json:"rescued_bytes,omitempty"`
	DamagedBytes   int64   `json:"damaged_bytes"`
	BytesPerSecond int64   `json:"bytes_per_second"`
	ETASeconds     *int64  `json:"eta_seconds"`
	Durable        bool    `json:"durable"`
	Streaming      bool    `json:"streaming,omitempty"`
	Pending        string  `json:"pending,omitempty"`
	Overtaken      string  `json:"overtaken,omitempty"`
	Blkhash        string  `json:"blkhash,omitempty"`

	Live     *Live   `json:"live,omitempty"`
	Error    *string `json:"error"`
	Blocked  string  `json:"blocked,omitempty"`
	Next     string  `json:"next,omitempty"`
	ExitCode *int    `json:"exit_code,omitempty"`

	// A group has VM and Disks, and each of those has a Name.
	Name  string   `json:"name,omitempty"`
	VM    *VM      `json:"vm,omitempty"`
	Disks []Status `json:"disks,omitempty"`

	// Only the Brief form has these.
	FirstBad []BadRange `json:"first_bad,omitempty"`
	Picture  string     `json:"picture,omitempty"`
}

// Side is the source or the destination.
type Side struct {
	URI              string    `json:"uri"`
	Offset           int64     `json:"offset"`
	Engine           string    `json:"engine"`
	Connections      int64     `json:"connections"`
	Reconnects       int64     `json:"reconnects"`
	Link             string    `json:"link,omitempty"`
	LinkSince        time.Time `json:"link_since,omitzero"`
	LinkError        string    `json:"link_error,omitempty"`
	RoundTripSeconds float64   `json:"round_trip_seconds,omitempty"`
	Loss             float64   `json:"loss,omitempty"`
	WireBytes        int64     `json:"wire_bytes,omitempty"`
}

// Live is what only the job's process knows.
type Live struct {
	PID          int     `json:"pid"`
	Activity     string  `json:"activity"`
	DoneBytes    int64   `json:"done_bytes"`
	TotalBytes   int64   `json:"total_bytes"`
	WorkPercent  float64 `json:"work_percent"`
	Bottleneck   string  `json:"bottleneck"`
	RateCap      int64   `json:"rate_cap"`
	WindowBytes  int64   `json:"window_bytes"`
	Flushes      int64   `json:"flushes"`
	FlushSeconds float64 `json:"flush_seconds"`
	LastError    string  `json:"last_error,omitempty"`
	Listen       string  `json:"listen,omitempty"`
	Clients      int     `json:"clients"`
	QueuedBytes  int64   `json:"queued_bytes"`
	*Sharing             // nil for a job without a link
}

// BadRange is a part of the source that cannot be read.
type BadRange struct {
	Offset int64  `json:"offset"`
	Length int64  `json:"length"`
	Error  string `json:"error"`
}

func (b BadRange) span() journal.Span { return journal.Span{Start: b.Offset, End: b.Offset + b.Length} }

// Process is the condition of a job's process.
type Process struct {
	PID      int
	Progress scheduler.Progress
	Listen   string
	Clients  int
	Sharing  *Sharing
	// History is ahead of the journal's, which waits for the next sync.
	History []journal.Note
}

// Snapshot is all that is known of a job at one moment.
type Snapshot struct {
	Status
	state   *journal.State
	data    *DataMap
	history []journal.Note
	disks   []*Snapshot // of a group, which has no state of its own
}

// Take describes the job in dir. Without data, the picture cannot show zeroes.
// process is nil for a job that is not running.
func Take(dir string, state *journal.State, data *DataMap, process *Process) *Snapshot {
	job, summary := &state.Job, &state.Summary
	if process != nil && process.Progress.Summary != (journal.Summary{}) {
		summary = &process.Progress.Summary
	}
	s := &Snapshot{state: state, data: data, history: state.History, Status: Status{
		Version: Version, Job: job.ID, Journal: dir, Created: job.Created, Pass: job.Pass,
		Source:      sideOf(job.Disks[0], summary.Links[0]),
		Destination: sideOf(job.Disks[1], summary.Links[1]),
		SizeBytes:   job.Length, ConfirmedBytes: state.ConfirmedBytes(),
		ReadBytes: summary.ReadBytes, WrittenBytes: summary.WrittenBytes,
		ZeroedBytes: summary.ZeroedBytes, ReplayedBytes: summary.ReplayedBytes,
		Durable: !summary.Volatile, Streaming: job.Unbounded, RescuedBytes: state.RescuedBytes(),
	}}
	if s.Streaming {
		s.SizeBytes = s.ConfirmedBytes
	} else {
		s.Percent = Percent(s.ConfirmedBytes, s.SizeBytes, state.Complete() && !state.Course.Sync.Asked)
	}
	switch course := &state.Course; {
	case course.Sync.Asked:
		s.Pending = "sync"
	case course.Check.Asked || course.ThenVerify:
		s.Pending = "verify"
	}
	if state.Finished() {
		s.Completed, s.Blkhash = state.Course.Completed, state.Course.Hash.Sum
	}
	for bad := range badRanges(state) {
		s.BadBytes += bad.Length
	}
	for _, span := range state.DamagedRanges() {
		s.DamagedBytes += span.Len()
	}
	if process != nil {
		s.running(process)
	} else {
		s.resting()
	}
	return s
}

func sideOf(disk journal.Disk, link journal.Link) Side {
	return Side{URI: disk.Name, Offset: disk.Offset, Engine: link.Engine, Connections: link.Connections, Reconnects: link.Reconnects}
}

// Percent rounds down to a tenth, and is 100 only when finished.
func Percent(done, total int64, finished bool) float64 {
	switch {
	case finished:
		return 100
	case total <= 0:
		return 0
	}
	return min(math.Floor(1000*float64(done)/float64(total)), 999) / 10
}

func (s *Snapshot) running(process *Process) {
	p := &process.Progress
	s.Live = &Live{
		PID: process.PID, Activity: p.Mode.String(), DoneBytes: p.DoneBytes, TotalBytes: p.TotalBytes,
		Bottleneck: p.Bottleneck, RateCap: p.Rate, WindowBytes: p.WindowBytes,
		Flushes: p.Flushes, FlushSeconds: p.FlushLatency.Seconds(), LastError: p.LastError,
		Listen: process.Listen, Clients: process.Clients, QueuedBytes: p.QueuedBytes, Sharing: process.Sharing,
	}
	s.Live.WorkPercent = Percent(int64(1000*p.Worked), 1000, s.Percent == 100 && !s.Checking())
	s.BytesPerSecond, s.history = p.BytesPerSecond, process.History
	s.State, s.Next = Running, text.Command("status", "--wait", "--journal", s.Journal)
	if process.Listen != "" {
		s.State, s.Next = Serving, text.Command("stop", "--journal", s.Journal)
	}
	for i, side := range []*Side{&s.Source, &s.Destination} {
		link := &p.Sides[i]
		side.Link, side.LinkSince, side.LinkError = link.State, link.Since, link.Reason
		side.RoundTripSeconds, side.Loss, side.WireBytes = link.RoundTrip.Seconds(), link.Loss, link.WireBytes
		if side.Link == "connecting" || side.Link == Reconnecting {
			s.State = Reconnecting
		}
	}
	if p.Remaining >= 0 && p.BytesPerSecond > 0 && s.State != Reconnecting {
		s.ETASeconds = new(int64(math.Ceil(p.Remaining.Seconds())))
	}
}

func (s *Snapshot) resting() {
	state := s.state
	if state.Summary.Error != "" {
		s.Error = new(state.Summary.Error)
	}
	switch {
	case state.Finished():
		s.State = Complete
	case s.Error != nil:
		s.State = Failed
	default:
		s.State = Interrupted
	}
	s.Blocked = Obstruction(state)
	if s.Next = NextCommand(s.Journal, state, ""); s.Next == "" && state.Course.Kind == journal.Served {
		if _, err := recovery.Decide(state, recovery.Request{}); err != nil {
			s.Blocked = err.Error()
		}
	}
}

// Ended tells a resting job's snapshot how its process has just ended.
func (s *Snapshot) Ended(err error) {
	if s.ExitCode = new(exit.Code(err)); err != nil && !errors.Is(err, scheduler.ErrStopped) {
		if s.Error = new(err.Error()); s.State == Interrupted {
			s.State = Failed
		}
	}
}

// Overtake tells a resting job's snapshot which later job, if any, has written to its destination.
func (s *Snapshot) Overtake(by string) {
	if by == "" {
		return
	}
	if s.Overtaken, s.Next = by, ""; s.state != nil {
		s.Next = NextCommand(s.Journal, s.state, by)
	}
}

// Checking reports whether the job's process is at work on something other than
// confirming blocks, so that Live has the progress to show.
func (s *Status) Checking() bool {
	if s.Live == nil {
		return false
	}
	_, ok := activities[s.Live.Activity]
	return ok
}

var activities = map[string]string{
	scheduler.Verify.String(): "verified", scheduler.Compare.String(): "compared", scheduler.Repair.String(): "repaired",
	scheduler.Hash.String(): "hashed",
}
