package stories

import (
	"path/filepath"

	"nbdcpy/integration/internal/testbed"
)

// Rates. A command at the holding rate sends one request, and the next in an hour.
const (
	holding  = "1"
	walking  = "8M"
	uncapped = "0"
)

// live is what status says of the job's process. It is zero if there is none.
type live struct {
	Activity, Bottleneck string
	DoneBytes            int64 `json:"done_bytes"`
	TotalBytes           int64 `json:"total_bytes"`
}

// hasWorkLeft means that the process has yet to take its last look at the disks.
func (l live) hasWorkLeft() bool { return l.DoneBytes < l.TotalBytes }

func (l live) held() bool { return l.Bottleneck == "rate" && l.hasWorkLeft() }

func (s *story) live() live {
	if !testbed.Exists(filepath.Join(s.Journal, "control.sock")) {
		return live{}
	}
	p := s.Start("status", "--json")
	if p.Wait() != testbed.OK { // a job that is starting may not exist yet
		return live{}
	}
	return testbed.DecodeLines[struct{ Live live }](s.Bed, p.Stdout())[0].Live
}

// start always gives a rate, since the job remembers the last.
func (s *story) start(words []string, rate string) *testbed.Process {
	return s.Start(words[0], append(words[1:], "--rate", rate, "--checkpoint=20ms")...)
}

// throttle returns once the process has the new rate, or has ended.
func (s *story) throttle(p *testbed.Process, rate string) {
	s.await(p, "the command to be throttled", func() bool { return s.Start("throttle", rate).Wait() == testbed.OK })
}

// hold lets a command that was started at the holding rate go on to a moment, and holds it there.
// It reports false if the command has ended first, as one may that has little to do.
func (s *story) hold(p *testbed.Process, at moment) bool {
	held := func() bool { return s.live().held() }
	s.await(p, "the command to be held", held)
	if at.reached != nil {
		s.throttle(p, walking)
		s.await(p, "the command to be "+at.name, func() bool { return at.reached(s.live()) })
		s.throttle(p, holding)
		s.await(p, "the command to be held again", held)
	}
	return p.Running()
}

// await waits for a condition, or for the process to end.
func (s *story) await(p *testbed.Process, what string, condition func() bool) {
	s.Until(what, func() bool { return !p.Running() || condition() })
}
