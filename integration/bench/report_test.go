package main

import (
	"encoding/xml"
	"strings"
	"testing"
)

func timed(name string, r role, seconds ...float64) *entry {
	e := &entry{program: program{name: name, role: r}}
	for _, s := range seconds {
		e.runs = append(e.runs, cost{seconds: s, cpuSeconds: 1, peakMiB: 20, stopped: s == 30})
	}
	return e
}

var sample = []race{
	{"won", 0.85, []*entry{timed("ours", subject, 9, 1, 2), timed("slow", peer, 30), timed("fast", peer, 3, 5), timed("<cheat>", bystander, 0.1)}},
	{"lost", 0.85, []*entry{timed("ours", subject, 0.9), timed("fast", peer, 1)}},
}

func TestRatiosAreOfMediansAgainstTheFastestPeer(t *testing.T) {
	table := (&report{races: sample}).markdown()
	for _, row := range []string{
		"| won | ours | 2 s | 1 s | 20 MiB | 3 | 0.50 | ≤ 0.85, met |",
		"| won | slow | over 30 s |  |  | 1 |  |  |",
		"| lost | ours | 0.90 s | 1 s | 20 MiB | 1 | 0.90 | ≤ 0.85, **missed** |",
	} {
		if !strings.Contains(table, row) {
			t.Errorf("no row %q in\n%s", row, table)
		}
	}
}

func TestAWideRowSaysHowTheCopyEnded(t *testing.T) {
	link := wideLink{leastGoodput: 0.6, mostOnWire: 1.25}
	ours := program{name: "ours", role: subject}
	for want, c := range map[string]crossing{
		"| ours | 0.70 | 1.30 | 20 MiB | goodput ≥ 0.60, met; wire ≤ 1.25, **missed**; memory ≤ 64 MiB, met |": {
			link: link, program: ours, cost: cost{peakMiB: 20}, goodput: 0.7, onWire: 1.3},
		"| ours | not done in 60 s |  |  | goodput ≥ 0.60, **missed** |": {
			link: link, program: ours, cost: cost{seconds: 60, stopped: true}},
		"| nbdcopy | exits after 5 s |  |  |  |": {link: link, program: nbdcopy, cost: cost{seconds: 5.2, failed: true}},
	} {
		if got := c.row().String(); !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestBarsAreInProportionToTimes(t *testing.T) {
	var drawn struct {
		Bars []struct {
			Width string `xml:"width,attr"`
		} `xml:"rect"`
	}
	if err := xml.Unmarshal([]byte(chart(table{}, (&report{races: sample}).times())), &drawn); err != nil {
		t.Fatal(err)
	}
	if bars := drawn.Bars[1:]; len(bars) != 6 || bars[0].Width != "26" || bars[1].Width != "390" {
		t.Errorf("bars: %v", bars)
	}
}
