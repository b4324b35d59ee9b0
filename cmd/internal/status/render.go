package status

import (
	"cmp"
	"fmt"
	"math"
	"strings"
	"time"

	"nbdcpy/cmd/internal/text"
	"nbdcpy/cmd/internal/units"
)

const (
	labelColumns = len("Destination ")
	// narrowColumns is the width below which long values go under their labels.
	narrowColumns  = 60
	pictureColumns = 64
)

var (
	stateColors = map[string]text.Color{
		Running: text.Cyan, Serving: text.Cyan, Reconnecting: text.Yellow, Interrupted: text.Yellow,
		Complete: text.Green, Failed: text.Red, Damaged: text.Red, Missing: text.Faint,
	}
	cellColors = map[byte]text.Color{
		cellZero: text.Green, cellConfirmed: text.Green, cellPending: text.Faint, cellInflight: text.Yellow, cellBad: text.Red,
	}
	pendings    = map[string]string{"sync": "a sync that has not begun", "verify": "a verification"}
	engines     = map[string]string{"uring": "using io_uring", "portable": "not using io_uring"}
	bottlenecks = map[string]string{
		"source": "the source", "destination": "the destination", "journal": "the journal's disk", "rate": "the rate cap", "bwlimit": "--bwlimit",
	}
)

// page lays out labelled values for a screen.
type page struct {
	strings.Builder
	screen text.Screen
}

func (p *page) narrow() bool { return p.screen.Columns > 0 && p.screen.Columns < narrowColumns }

// row writes a value, escaped and wrapped. An empty label continues the last row.
func (p *page) row(label, value string) {
	if value == "" {
		return
	}
	value = text.Escape(value)
	indent := labelColumns
	if p.narrow() && (label == "" || labelColumns+text.Width(value) > p.screen.Columns) {
		if label != "" {
			p.WriteString(label + "\n")
		}
		label, indent = "", 2
	}
	lines := []string{value}
	if p.screen.Columns > 0 {
		lines = text.Wrap(value, p.screen.Columns-indent)
	}
	for _, line := range lines {
		fmt.Fprintf(p, "%-*s%s\n", indent, label, line)
		label = ""
	}
}

// Render explains a status in its Brief form.
func (s *Status) Render(screen text.Screen, now time.Time) string {
	p := &page{screen: screen}
	fmt.Fprintf(p, "%-*s%s\n", labelColumns, "State", screen.Paint(stateColors[s.State], text.Escape(s.State)))
	p.row("Confirmed", s.Share())
	p.row("Completed", when(!s.Completed.IsZero(), s.Completed.Local().Format(time.DateTime)))
	p.picture(s.Picture)
	p.row("Pending", when(s.Live == nil, pendings[s.Pending]))
	if s.Checking() {
		p.row("Checking", s.Headline())
	} else if s.Live != nil && math.Abs(s.WorkPercent()-s.Percent) >= 1 {
		p.row("Work", fmt.Sprintf("%.1f%% done", s.WorkPercent()))
	}
	if live := s.Live; live != nil {
		p.row("Speed", join(s.Speed(now), when(live.RateCap > 0, "capped at "+units.Bytes(live.RateCap)+"/s")))
		if live.Sharing != nil {
			p.row("Link", live.Phrase(now))
		}
		p.row("Limited by", when(s.State != Serving || s.BytesPerSecond > 0, bottlenecks[live.Bottleneck]))
		p.row("Export", live.Listen)
		p.row("", when(live.Listen != "", join(units.Count(int64(live.Clients), "client"),
			when(live.QueuedBytes > 0, units.Bytes(live.QueuedBytes)+" of writes queued"))))
	}
	p.side("Source", s.Source, now)
	p.side("Destination", s.Destination, now)
	p.group(s)
	p.row("Moved", s.Moved())
	p.row("Blkhash", s.Blkhash)
	p.troubles(s)
	p.row("Journal", s.Journal)
	if s.Next != "" {
		// A command is left for the terminal to wrap, so that it can be copied whole.
		label := fmt.Sprintf("%-*s", labelColumns, "Next")
		if p.narrow() {
			label = "Next\n  "
		}
		p.WriteString(label + text.Escape(s.Next) + "\n")
	}
	return p.String()
}

func (p *page) picture(picture string) {
	if picture == "" {
		return
	}
	label, columns := fmt.Sprintf("%-*s", labelColumns, "Disk"), pictureColumns
	if p.narrow() {
		label = "  "
	}
	if p.screen.Columns > 0 {
		columns = p.screen.Columns - len(label) - len("[]")
	}
	p.WriteString(label + "[")
	for row := string(fit(picture, columns)); row != ""; {
		rest := strings.TrimLeft(row, row[:1])
		p.WriteString(p.screen.Paint(cellColors[row[0]], text.Escape(row[:len(row)-len(rest)])))
		row = rest
	}
	p.WriteString("]\n")
	p.row("", "# confirmed, 0 zero, > in flight, X bad, . pending")
}

func (p *page) side(label string, side Side, now time.Time) {
	p.row(label, side.URI)
	link := side.Link
	if link != "" && link != "connected" && link != "unused" && !side.LinkSince.IsZero() {
		link += " for " + units.Elapsed(now.Sub(side.LinkSince))
	}
	p.row("", join(link,
		when(side.Offset > 0, fmt.Sprintf("from byte %d", side.Offset)),
		cmp.Or(side.Path(), when(side.Link == "connected" && side.Connections > 0, units.Count(side.Connections, "connection"))),
		when(side.Reconnects > 0, units.Count(side.Reconnects, "reconnect")),
		when(side.Link == "connected", engines[side.Engine])))
}

func (p *page) troubles(s *Status) {
	p.row("Unreadable", when(s.BadBytes > 0, units.Bytes(s.BadBytes)+" of the source"))
	p.row("", when(s.RescuedBytes > 0, units.Bytes(s.RescuedBytes)+" of it was copied while it could be read"))
	unlisted := s.BadBytes
	for _, bad := range s.FirstBad {
		p.row("", fmt.Sprintf("%d bytes at %d: %s", bad.Length, bad.Offset, bad.Error))
		unlisted -= bad.Length
	}
	p.row("", when(unlisted > 0, "and more: --json lists them all"))
	p.row("Damaged", when(s.DamagedBytes > 0, units.Bytes(s.DamagedBytes)+" of the destination differs"))
	p.row("Overtaken", when(s.Overtaken != "", s.Overtaken+" has since written to the destination"))
	p.row("Blocked", s.Blocked)
	p.row("Warning", when(!s.Durable, "the destination cannot flush, so a power cut may lose confirmed data"))
	if s.Error != nil {
		p.row("Error", *s.Error)
	} else if s.Live != nil {
		p.row("Last error", s.Live.LastError)
	}
}

// RenderList shows several jobs, a few lines each.
func RenderList(jobs []Status, screen text.Screen) string {
	p := &page{screen: screen}
	for i, s := range jobs {
		if i > 0 {
			p.WriteString("\n")
		}
		p.WriteString(screen.Paint(stateColors[s.State], text.Escape(s.State)))
		if s.State != Damaged && s.State != Missing && !s.Streaming {
			fmt.Fprintf(p, ", %.1f%% of %s", s.Percent, units.Bytes(s.SizeBytes))
		}
		p.WriteString("\n")
		p.row("Started", when(!s.Created.IsZero(), s.Created.Local().Format(time.DateTime)))
		p.row("Source", s.Source.URI)
		p.row("Destination", s.Destination.URI)
		p.row("Journal", s.Journal)
		if s.Error != nil {
			p.row("Error", *s.Error)
		}
	}
	return p.String()
}
