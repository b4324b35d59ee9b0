package status

import (
	"time"

	"nbdcpy/cmd/internal/units"
)

// Sharing is what a process may take of its link.
type Sharing struct {
	// BWLimit is in bytes a second; 0 is none.
	BWLimit     int64   `json:"bwlimit"`
	BWLimitNext *Change `json:"bwlimit_next,omitempty"`
	Yield       bool    `json:"yield"`
}

// Change is the next one of a timetable.
type Change struct {
	Time    time.Time `json:"time"`
	BWLimit int64     `json:"bwlimit"`
}

// Phrase says so in words, or returns "" if the process has the defaults.
func (s Sharing) Phrase(now time.Time) string {
	limit := func(bytes int64) string {
		if bytes == 0 {
			return "no limit"
		}
		return "at most " + units.Bytes(bytes) + "/s"
	}
	phrase := when(s.BWLimit > 0, limit(s.BWLimit))
	if next := s.BWLimitNext; next != nil {
		// The time keeps the zone of the job's own clock.
		day := when(next.Time.YearDay() != now.In(next.Time.Location()).YearDay(), "Mon ")
		phrase = limit(s.BWLimit) + " until " + next.Time.Format(day+"15:04") + ", then " + limit(next.BWLimit)
	}
	return join(phrase, when(s.Yield, "yielding to other traffic"))
}
