package main

import (
	"fmt"
	"html"
	"slices"
	"strings"
)

const (
	chartWidth = 760
	barsLeft   = 280
	barsWidth  = 390
	rowHeight  = 20
)

var colours = map[role]string{subject: "#0b6bcb", peer: "#8c959f", bystander: "#d0d7de"}

// chart draws a group of bars for each race, each group to its own scale.
// Variants of nbdcpy are left to the table.
func chart(races []race) string {
	var body strings.Builder
	label := func(x, y int, attributes, text string) {
		fmt.Fprintf(&body, `<text x="%d" y="%d" %s>%s</text>`+"\n", x, y+13, attributes, html.EscapeString(text))
	}
	label(16, 12, `font-weight="bold"`, "Wall time: shorter is better. Each workload has its own scale.")
	y := 44
	for _, r := range races {
		entries := slices.DeleteFunc(slices.Clone(r.entries), func(e *entry) bool { return e.role == variant })
		var longest float64
		for _, e := range entries {
			longest = max(longest, e.median().seconds)
		}
		label(16, y, `font-weight="bold"`, r.workload)
		for _, e := range entries {
			c := e.median()
			width := max(1, int(barsWidth*c.seconds/longest))
			label(barsLeft-8, y, `text-anchor="end"`, e.name)
			fmt.Fprintf(&body, `<rect x="%d" y="%d" width="%d" height="%d" fill="%s"/>`+"\n",
				barsLeft, y, width, rowHeight-4, colours[e.role])
			label(barsLeft+width+6, y, `fill="#57606a"`, c.time())
			y += rowHeight
		}
		y += rowHeight * 3 / 4
	}
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" role="img" font-family="sans-serif" font-size="13" fill="#1f2328">
<title>Wall time of nbdcpy and its peers</title>
<rect width="100%%" height="100%%" fill="#fff"/>
%[3]s</svg>
`, chartWidth, y, body.String())
}
