package report

import (
	"fmt"
	"io"
	"strings"
	"time"

	"go.uber.org/zap"

	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/cmd/internal/units"
	"nbdcpy/scheduler"
)

const (
	tickInterval = 200 * time.Millisecond
	// Plain lines come at doubling intervals between these, so that days of them stay readable.
	firstLineAfter = 2 * time.Second
	maxLineGap     = time.Minute

	minBarColumns = 10
	maxBarColumns = 40
)

type progress struct {
	look   func() status.Status
	ticker *time.Ticker
	ticks  <-chan time.Time

	barShown bool
	percent  int  // the last one written to Config.Percentages
	twoParts bool // a copy has been seen that is to be verified
	lineGap  time.Duration
	nextLine time.Time
	nextJSON time.Time
	// served is set once a line has said that a served job has all its data.
	served bool
}

// statusLine is a JSON line that carries a status.
type statusLine struct {
	Type string    `json:"type"`
	Time time.Time `json:"time"`
	status.Status
}

// Follow reports that the job has connected, and then its progress.
func (r *Reporter) Follow(look func() status.Status) {
	r.queue <- func() {
		p, now := &r.progress, time.Now()
		p.look, p.ticker = look, time.NewTicker(tickInterval)
		p.ticks, p.lineGap = p.ticker.C, firstLineAfter
		p.nextLine, p.nextJSON = now.Add(firstLineAfter), now.Add(time.Second)
		if r.config.Progress {
			p.nextLine = now
		}
		s := look()
		_ = emit(r, statusLine{"start", now, s})
		if s.Checking() { // this may be the check of the destination that came before the work
			r.percentage(0)
		} else {
			r.percentage(p.overall(&s))
		}
	}
}

// overall is the share of the whole command that is done. A copy and the verification
// that follows it have half each. 100 is kept for success.
func (p *progress) overall(s *status.Status) int {
	percent := s.WorkPercent()
	if p.twoParts && s.Checking() {
		percent = 50 + percent/2
	} else if s.Pending == "verify" && !s.Checking() {
		p.twoParts = p.twoParts || s.Live.Activity == scheduler.Copy.String()
		if percent /= 2; !p.twoParts {
			percent = 0
		}
	}
	return min(int(percent), 99)
}

func (r *Reporter) unfollow() {
	if p := &r.progress; p.ticker != nil {
		p.ticker.Stop()
		p.ticks = nil
	}
	r.eraseBar()
}

func (r *Reporter) tick(now time.Time) {
	p := &r.progress
	if r.detached && r.config.Percentages == nil {
		r.unfollow()
		return
	}
	s := p.look()
	r.percentage(p.overall(&s))
	if r.detached {
		return
	}
	if !now.Before(p.nextJSON) {
		p.nextJSON = now.Add(time.Second - tickInterval/2)
		_ = emit(r, statusLine{"progress", now, s})
		r.say(zap.DebugLevel, fmt.Sprintf("window %s, %s, last flush %.1f ms, limited by %q", units.Bytes(s.Live.WindowBytes),
			units.Count(s.Live.Flushes, "checkpoint"), 1000*s.Live.FlushSeconds, s.Live.Bottleneck))
	}
	switch screen := r.config.Screen(); {
	case (r.config.Quiet || r.config.JSON) && !r.config.Progress:
	case screen.Redraws && !r.structured():
		p.barShown = true
		_, _ = io.WriteString(r.config.Stderr, "\r"+bar(&s, screen)+"\x1b[K")
	case !now.Before(p.nextLine) && !p.served:
		r.line(&s, now)
	}
}

func (r *Reporter) line(s *status.Status, now time.Time) {
	p := &r.progress
	p.lineGap = min(2*p.lineGap, maxLineGap)
	if r.config.Progress {
		p.lineGap = time.Second - tickInterval/2
	}
	p.nextLine, p.served = now.Add(p.lineGap), s.State == status.Serving && s.Percent == 100
	level := max(zap.InfoLevel, r.log.Level()) // -p wins over -q
	r.say(level, s.Headline()+", "+s.Speed(now)+paths(s), zap.String("state", s.State), zap.Int64("confirmed_bytes", s.ConfirmedBytes),
		zap.Int64("size_bytes", s.SizeBytes), zap.Int64("bytes_per_second", s.BytesPerSecond))
}

// paths describes the links, to follow the speed.
func paths(s *status.Status) (words string) {
	if path := s.Source.Path(); path != "" {
		words += "; source " + path
	}
	if path := s.Destination.Path(); path != "" {
		words += "; destination " + path
	}
	return words
}

func (r *Reporter) percentage(percent int) {
	if p := &r.progress; r.config.Percentages != nil && percent > p.percent {
		p.percent = percent
		_, _ = fmt.Fprintf(r.config.Percentages, "%d/100\n", percent) // the copy matters more than its watcher
	}
}

func (r *Reporter) eraseBar() {
	if r.progress.barShown {
		r.progress.barShown = false
		_, _ = io.WriteString(r.config.Stderr, "\r\x1b[K")
	}
}

// bar returns one line that leaves the screen's last column free, so that it never wraps.
func bar(s *status.Status, screen text.Screen) string {
	room := screen.Columns - 1
	// The reason for a wait may quote a server.
	speed := text.Escape(s.Speed(time.Now()))
	words := s.Headline() + ", " + speed
	// The bar's width must not follow the words', or it would jitter.
	columns := min(room-len("[] 99.9% of 1000 MiB verified, 1000 MiB/s, ETA 59m59s"), maxBarColumns)
	if s.Streaming || columns < minBarColumns || s.Waiting(time.Now()) != "" {
		if len(words) > room && !s.Streaming {
			words = fmt.Sprintf("%.1f%%, %s", s.WorkPercent(), speed)
		}
		words, _ = text.Cut(words, room)
		return words
	}
	filled := int(s.WorkPercent()) * columns / 100
	words, _ = text.Cut(words+paths(s), room-columns-len("[] "))
	return "[" + screen.Paint(text.Green, strings.Repeat("#", filled)) +
		screen.Paint(text.Faint, strings.Repeat(".", columns-filled)) + "] " + words
}
